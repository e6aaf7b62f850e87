"""The sample, or the effect, at which a method reaches a power."""

from jaxmt.power.planning.plan import detectable_effect, plan, sample_size
from jaxmt.power.planning.result import Plan

__all__ = ["Plan", "detectable_effect", "plan", "sample_size"]
