"""Plans for maxT and the permutation FDP threshold, whose power comes from permuting simulated raw data."""

from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmt._host import checks
from jaxmt.core.rates import FDP, FWER
from jaxmt.core.rule import Rule
from jaxmt.linear.design import Design
from jaxmt.methods.choice import ANY_RULE, Choice
from jaxmt.power.models import Factor, Generated, RandomEffect, Shifted, StudentT
from jaxmt.power.models.effects import is_no_effect
from jaxmt.power.planning.real_studies import rotated_at_random, scatters_effects, with_shuffled_features
from jaxmt.power.planning.sampling import Sampling
from jaxmt.resampling import resample
from jaxmt.resampling.result import FDP_ASSUMES
from jaxmt.resampling.schemes import scheme_for

if TYPE_CHECKING:
    from jaxmt.power.models.effects import Effect

PermutationName: TypeAlias = Literal["maxt", "fdp-permutation"]
NAMES = "maxt", "fdp-permutation"
DEFAULT_RESAMPLES = 500
PRECISE_ENOUGH = 0.005  # a standard error; each study is a whole permutation test
_MOST_VALUES, _MOST_SAMPLES = 2**22, 4096  # in one study
_POOL, _VALUES_IN_THE_POOL = 1000, 2**22


def permutation_name(given: object) -> str | None:
    name = given.lower().replace("_", "-") if isinstance(given, str) else None
    return name if name in NAMES else None


def _decide(x: jax.Array, key: jax.Array, alpha: Any, *, groups: Any, gamma: float | None, **options: Any) -> jax.Array:
    return resample(x, groups, statistic="t", seed=key, **options).correct(alpha, gamma).reject


def _draw(
    key: jax.Array, *, model: Shifted, effect_size: "Effect", treated: np.ndarray, scatters: bool
) -> dict[str, jax.Array]:
    for_noise, for_effects, for_places = jax.random.split(key, 3)
    noise = model.sample_data(for_noise, treated.size).astype(jnp.float32)
    noise = rotated_at_random(noise, jax.random.uniform(for_places)) if scatters else noise
    if isinstance(effect_size, RandomEffect):
        effects = effect_size.pick(1 - jax.random.uniform(for_effects, (model.n,)))
    else:
        effects = jnp.asarray(np.pad(np.broadcast_to(effect_size, model.n - (model.nulls or 0)), (model.nulls or 0, 0)))
    is_first = jnp.arange(model.n) < (model.nulls or 0)
    null = is_no_effect(effects, model.sides) if model.nulls is None else is_first
    return {"x": noise + treated[:, None] * jnp.where(is_first, 0, effects).astype(jnp.float32)[None], "null": null}


class Permuting(NamedTuple):
    """maxT or the permutation FDP threshold, for the studies of a `Sampling`."""

    name: str
    gamma: float | None  # None for maxT
    resamples: int

    @staticmethod
    def of(name: str, gamma: float, k: int, resamples: int | None, alpha: float) -> "Permuting":
        if k != 1:
            raise ValueError(f"{name} has no k; it tolerates no false rejection, or with gamma a share of them")
        default = max(DEFAULT_RESAMPLES, round(10 / checks.level(alpha)))
        resamples = default if resamples is None else checks.whole_number(resamples, "resamples", 1)
        if alpha * resamples < 1:
            raise ValueError(f"with {resamples:,} resamples nothing can be rejected at alpha = {alpha:g}; ask for more")
        return Permuting(name, None if name == "maxt" else float(FDP(gamma).gamma), resamples)

    def choice(self, groups: int) -> Choice:
        two = np.arange(2, dtype=np.int8)
        design = Design([0, 1] if groups == 2 else None, two * (groups - 1), 0 * two)
        assumes = scheme_for(design).assumes(design) + ("" if self.gamma is None else f", and {FDP_ASSUMES}")
        return Choice(self.name, FWER() if self.gamma is None else FDP(self.gamma), assumes, ANY_RULE)

    def largest(self, sampling: Sampling) -> int:
        if not isinstance(sampling.model, Factor | StudentT):
            raise ValueError(f"{self.name} permutes raw data for t tests, so it needs StudentT or Factor as the model")
        samples = min(max(_MOST_VALUES // sampling.model.n, 64), _MOST_SAMPLES)
        return max(int(samples / (1 + sampling.ratio * (sampling.groups - 1))), 3)

    def study(self, sampling: Sampling, size: int, effect_size: "Effect") -> tuple[Rule, Generated]:
        model, second = sampling.model, sampling.second_group(size)
        treated = np.arange(size + second) >= (size if second else 0)
        scatters = scatters_effects(model, effect_size)
        model = with_shuffled_features(model) if isinstance(model, Factor) and scatters else model
        draw = partial(_draw, model=model, effect_size=effect_size, treated=treated, scatters=scatters)
        options: dict[str, Any] = {
            "groups": treated if second else None,
            "gamma": self.gamma,
            "resamples": self.resamples,
        }
        decide = partial(_decide, **options, sides=model.sides)
        return Rule(decide, self.choice(sampling.groups).rate, inputs=("x", "key"), name=self.name), Generated(draw)


class PooledNullPower:
    """A rough power from one pool of p-values with no effect, to lead the search. It overstates with few samples."""

    def __init__(self, method: Permuting, model: Shifted, alpha: float) -> None:
        draws = int(np.clip(_VALUES_IN_THE_POOL // model.n, 100, _POOL))
        generator, n = np.random.default_rng(0), model.n
        loadings = (
            np.asarray(model.loadings) if isinstance(model, Factor) else np.full((1, n), np.sqrt(vars(model)["rho"]))
        )
        own = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), 0)).astype(np.float32)
        z = generator.standard_normal((draws, len(loadings)), np.float32) @ loadings.astype(np.float32)
        z += own * generator.standard_normal(z.shape, np.float32)
        self.gamma = method.gamma or 0
        largest = np.sort(np.abs(z) if model.sides == 2 else z, axis=1)[:, ::-1][:, : int(self.gamma * n) + 1]
        # Below the jth, there are fewer than j false rejections with probability 1 − α.
        self.thresholds = model.sides * special.ndtr(-np.quantile(largest, 1 - alpha, axis=0).astype(float))

    def discoveries(self, model: Shifted) -> float:
        """The mean number of true discoveries."""
        within = model.expected_within(self.thresholds)
        ranks = np.arange(1, within.size + 1)
        return float(within[np.argmax(np.append(ranks[:-1] > self.gamma * (within + ranks)[:-1], True))])
