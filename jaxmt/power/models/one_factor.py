"""The models with one shared factor and alike effects, which allow exact power and the counts sampler."""

from jaxmt.power.models import Equicorrelated, Model, StudentT
from jaxmt.power.models.effects import is_per_hypothesis

OneFactor = Equicorrelated | StudentT


def why_not_one_factor(model: Model) -> str | None:
    if type(model) not in (Equicorrelated, StudentT):
        return f"the Equicorrelated or the StudentT model, got {type(model).__name__}"
    if model.nulls is None:
        return "a model with a number of nulls"
    if is_per_hypothesis(model._traits.effect):
        return "one effect for all false hypotheses, or a RandomEffect"
    return None
