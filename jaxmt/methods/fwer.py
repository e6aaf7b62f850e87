"""The classical methods for the familywise error rate."""

from functools import partial

import numpy as np

from jaxmt.core.scales import Scale
from jaxmt.methods import hommel
from jaxmt.methods.record import SIMES, Family, Method, ranks, weight_independent

_SIDAK = "independent or positively orthant dependent p-values (Šidák's inequality)"


def _bonferroni(family: Family, count: int) -> np.ndarray:
    return np.full(count, 1 / family.n)


def _holm(family: Family, count: int) -> np.ndarray:
    return 1 / (float(family.n + 1) - ranks(count))


def _weighted_holm(family: Family, weights: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(np.cumsum(weights[:, ::-1], axis=1)[:, ::-1], 1e-300)


def _sidak_tests(n: int, count: int, step_down: bool) -> np.ndarray:
    return float(n) - np.arange(count) * step_down


def _sidak_thresholds(family: Family, alpha: float, *, step_down: bool) -> np.ndarray:
    return -np.expm1(np.log1p(-alpha) / _sidak_tests(family.n, family.n, step_down))


def _adjust_sidak(ordered: np.ndarray, family: Family, scale: Scale, *, step_down: bool) -> np.ndarray:
    tests = _sidak_tests(family.n, ordered.shape[-1], step_down)
    p = scale.to_p(ordered)
    with np.errstate(divide="ignore"):
        adjusted = scale.of(-np.expm1(tests * np.log1p(-p)))
    return np.maximum.accumulate(np.where(p < 1e-200, scale.times(ordered, tests), adjusted), axis=-1)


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


METHODS = [
    Method(
        "bonferroni",
        "FWER",
        "down",
        "Bonferroni",
        constants=_bonferroni,
        weighted=weight_independent(_bonferroni),
        aliases=("b", "bonf"),
    ),
    Method("holm", "FWER", "down", "Holm", constants=_holm, weighted=_weighted_holm, aliases=("h",)),
    _sidak("sidak", "Šidák", "s", step_down=False),
    _sidak("holm-sidak", "Holm-Šidák", "hs", step_down=True),
    Method("hochberg", "FWER", "up", "Hochberg", constants=_holm, assumes=SIMES, aliases=("sh", "simes-hochberg")),
    Method(
        "hommel", "FWER", "up", "Hommel", adjustment=hommel.adjust, cutoff=hommel.cutoff, assumes=SIMES, aliases=("ho",)
    ),
]
