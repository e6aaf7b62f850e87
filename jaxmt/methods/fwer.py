"""The classical methods for the familywise error rate."""

from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from jaxmt._jax.arrays import namespace, running_max
from jaxmt._jax.types import ArrayT, Size, Values
from jaxmt.core.scales import Scale
from jaxmt.methods import hommel
from jaxmt.methods.record import SIMES, Family, Method, from_formula, weight_independent

_SIDAK = "independent or positively orthant dependent p-values (Šidák's inequality)"


def _bonferroni(rank: ArrayT, n: Size) -> ArrayT:
    return namespace(rank).ones_like(rank) / n


def _holm(rank: ArrayT, n: Size) -> ArrayT:
    return 1 / namespace(rank).maximum(n + 1.0 - rank, 1)


def _weighted_holm(family: Family, weights: ArrayT) -> ArrayT:
    xp = namespace(weights)
    remaining = xp.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]
    return 1 / xp.where(remaining > xp.finfo(weights.dtype).tiny, remaining, 1)


def _sidak_tests(family: Family, count: int, step_down: bool) -> Values:
    """The number of hypotheses still standing at each rank."""
    rank = family.ranks(count)
    xp = namespace(rank)
    return xp.maximum(family.n + 1.0 - rank, 1) if step_down else family.n * xp.ones_like(rank)


def _sidak_thresholds(family: Family, alpha: float, *, step_down: bool) -> np.ndarray:
    return -np.expm1(np.log1p(-alpha) / _sidak_tests(family, family.n, step_down))


def _adjust_sidak(ordered: ArrayT, family: Family, scale: Scale, *, step_down: bool) -> Values:
    xp, p, tests = namespace(ordered), scale.to_p(ordered), _sidak_tests(family, ordered.shape[-1], step_down)
    is_tiny = p < xp.finfo(p.dtype).tiny ** 0.65  # there 1 − (1 − p)ⁿ is n · p
    adjusted = scale.of(-xp.expm1(tests * xp.log1p(-xp.where(is_tiny | (p >= 1), 0.5, p))))
    return running_max(xp.where(is_tiny, scale.times(ordered, tests), xp.where(p < 1, adjusted, scale.one)))


def _sidak(name: str, summary: str, alias: str, *, step_down: bool) -> Method:
    return Method(
        name,
        "FWER",
        "down",
        summary,
        adjustment=partial(_adjust_sidak, step_down=step_down),
        thresholds=partial(_sidak_thresholds, step_down=step_down),
        assumes=_SIDAK,
        aliases=(alias,),
    )


Name: TypeAlias = Literal["bonferroni", "holm", "sidak", "holm-sidak", "hochberg", "simes-hochberg", "hommel"]

METHODS = [
    Method(
        "bonferroni",
        "FWER",
        "down",
        "Bonferroni",
        constants=from_formula(_bonferroni),
        formula=_bonferroni,
        weighted=weight_independent(from_formula(_bonferroni)),
        aliases=("b", "bonf"),
    ),
    Method(
        "holm",
        "FWER",
        "down",
        "Holm",
        constants=from_formula(_holm),
        formula=_holm,
        weighted=_weighted_holm,
        aliases=("h",),
    ),
    _sidak("sidak", "Šidák", "s", step_down=False),
    _sidak("holm-sidak", "Holm-Šidák", "hs", step_down=True),
    Method(
        "hochberg",
        "FWER",
        "up",
        "Hochberg",
        constants=from_formula(_holm),
        formula=_holm,
        assumes=SIMES,
        aliases=("sh", "simes-hochberg"),
    ),
    Method(
        "hommel", "FWER", "up", "Hommel", adjustment=hommel.adjust, cutoff=hommel.cutoff, assumes=SIMES, aliases=("ho",)
    ),
]
