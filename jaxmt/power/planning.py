"""The smallest effect, and the smallest sample, at which a procedure reaches a target power."""

import math
from functools import cache
from typing import Any

from scipy.optimize import brentq

from jaxmt import _checks
from jaxmt._runtime import own_jax_context
from jaxmt.core.procedure import Procedure
from jaxmt.power.exact import exact, is_quick
from jaxmt.power.models import Equicorrelated, Shifted, StudentT
from jaxmt.power.models.base import check_pair
from jaxmt.power.simulation import simulate

_LARGEST_EFFECT = 2**20
_LARGEST_DRAWN = 5_000  # beyond this n, counts are cheaper than draws


def _power(procedure: Procedure, model: Shifted, alpha: float, reps: int, seed: Any) -> float:
    if isinstance(model, Equicorrelated) and is_quick(model):
        with own_jax_context(x64=True):
            return float(exact(procedure, model, alpha=alpha).power)
    sampler = "counts" if isinstance(model, Equicorrelated) and model.n > _LARGEST_DRAWN else "draws"
    return float(simulate(procedure, model, alpha=alpha, reps=reps, seed=seed, sampler=sampler).power[0])


def detectable_effect(
    procedure: Procedure,
    model: Shifted,
    *,
    alpha: float,
    power: float = 0.8,
    reps: int = 20_000,
    seed: Any = 0,
) -> float:
    """The smallest effect with the target average power. The model's own effect is ignored.

    It uses `exact` for `Equicorrelated` with n ≤ 100, and otherwise `reps` replicates with one seed throughout.
    """
    check_pair(procedure, model)
    alpha, power = _checks.level(alpha), _checks.level(power, "power")
    if not isinstance(model, Shifted) or model.nulls == model.n:
        raise ValueError("planning needs a model with an effect and at least one false hypothesis")

    @cache
    def surplus(effect: float) -> float:
        return _power(procedure, model.at(effect=effect), alpha, reps, seed) - power

    low, high = 0.0, 4.0
    if surplus(low) >= 0:
        return low
    while surplus(high) < 0:
        low, high = high, 2 * high
        if high > _LARGEST_EFFECT:
            raise ValueError(
                f"no effect gives {procedure.label} a power of {power}; it levels off at {surplus(low) + power:.3g}"
            )
    return float(brentq(surplus, low, high, xtol=1e-6 if is_quick(model) else 1e-3))


def sample_size(
    procedure: Procedure,
    model: Shifted,
    *,
    alpha: float,
    effect_size: float,
    power: float = 0.8,
    groups: int = 1,
    reps: int = 20_000,
    seed: Any = 0,
) -> int:
    """The observations needed in each of one or two groups, for a mean difference of `effect_size` standard deviations.

    N observations per group give the statistics an effect of effect_size · √(N / groups). For `StudentT` the degrees
    of freedom follow too, as groups · (N − 1).
    """
    effect_size = _checks.positive(effect_size, "effect_size")
    _checks.one_of(groups, "groups", (1, 2))
    is_t = isinstance(model, StudentT)
    normal = Equicorrelated(model.n, model.nulls, 0, model.rho, model.sides) if isinstance(model, StudentT) else model
    effect = detectable_effect(procedure, normal, alpha=alpha, power=power, reps=reps, seed=seed)
    size = max(math.ceil(groups * (effect / effect_size) ** 2), 1 + is_t)

    def t_power(size: int) -> float:
        design = model.at(effect=effect_size * math.sqrt(size / groups), df=float(groups * (size - 1)))
        return _power(procedure, design, alpha, reps, seed)

    # An estimated variance costs a few observations more than a known one.
    while is_t and t_power(size) < power:
        size += 1 + size // 1000
    return size
