"""The result of a traced call, and the one place where a result of either kind is put together."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import display
from jaxmt._jax.arrays import for_each_family
from jaxmt._jax.pytree import pytree
from jaxmt.correction.result import are_values
from jaxmt.resampling import kernel
from jaxmt.resampling.clusters.definition import ClusterScore
from jaxmt.resampling.clusters.inference import Evidence, evidence_of
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.result import Resampled

if TYPE_CHECKING:
    from jaxmt.resampling.held_scores import HeldRunner
    from jaxmt.resampling.traced_runner import TracedRunner


class _Labels(tuple[Hashable, ...]):
    """Labels as static data, which must have a hash."""

    def __new__(cls, labels: list[Hashable] | None) -> _Labels:
        return super().__new__(cls, labels or ())

    @property
    def value(self) -> list[Hashable] | None:
        return list(self) or None


def _in_the_results_order(observed: Observed, values: jax.Array) -> jax.Array:
    values = jnp.where(jnp.isnan(observed.statistic), jnp.nan, values).astype(observed.statistic.dtype)
    return jnp.zeros_like(values).at[observed.features].set(values, unique_indices=True)


@pytree("statistic", "p", "n", "missing", "_adjusted", "_observed", "_runner", "fit", wrappers={"labels": _Labels})
@dataclass(frozen=True, eq=False, repr=False)
class TracedResampled(Resampled):
    """A `Resampled` as a pytree. Once it has left a `vmap`, every array has the studies along its first axes."""

    def _adjusted_for_fdp(self, gamma: Fraction) -> Any:
        def of_study(study: tuple[Observed, Any]) -> jax.Array:
            observed, runner = study
            reached = runner.fdp_reach(
                observed.scorer, kernel.fdp_critical_scores(observed.limits, gamma), observed.limits
            )
            return _in_the_results_order(observed, kernel.share_reaching(reached, observed.limits))

        return for_each_family(of_study, self._adjusted.ndim)((self._observed, self._runner))

    def _evidence(self, score: ClusterScore, is_included: np.ndarray) -> Evidence:
        def of_study(study: tuple[Observed, TracedRunner | HeldRunner]) -> Evidence:
            assert self._kind is not None
            return evidence_of(*study, self._kind, score, is_included)

        return for_each_family(of_study, self._adjusted.ndim)((self._observed, self._runner))

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(f"{what} needs a concrete call of resample or from_draws: make it outside jit, vmap and grad")

    def posthoc(self, alpha: float = 0.05) -> NoReturn:
        self._refuse("posthoc")

    def intervals(self, alpha: float = 0.05) -> NoReturn:
        self._refuse("intervals")

    def __repr__(self) -> str:
        return super().__repr__() if are_values(self.n) else f"Resampled({self.name!r}, p={self.p!r})"

    def _repr_html_(self) -> str:
        return display.page(repr(self))


def resampled(
    observed: Observed | None, runner: Any, size: int, labelled: Callable[[Any], Any], **facts: Any
) -> Resampled:
    """Build the result, with each feature's statistic, own p-value, and p-value adjusted by step-down maxT."""
    kind, found = Resampled, list[Any](np.full((3, size), np.nan))
    if observed is not None and not isinstance(observed.limits, np.ndarray):
        shares = kernel.max_t(runner.exceedances(observed.scorer, observed.limits), runner.resamples)
        kind, found = TracedResampled, [_in_the_results_order(observed, each) for each in (observed.statistic, *shares)]
        observed = observed._replace(tail=None, assumes=None)  # type: ignore[arg-type]
    elif observed is not None and observed.features.size:
        shares = kernel.max_t(runner.exceedances(observed.scorer, observed.limits), runner.resamples)
        for values, each in zip(found, (observed.statistic, *shares), strict=True):
            values[observed.features] = np.where(np.isnan(observed.statistic), np.nan, each)
    else:
        observed = None
    (statistic, p, adjusted), facts = found, {"_least_count": 1, "_function": None} | facts
    missing = int(np.isnan(p).sum()) if kind is Resampled else jnp.isnan(statistic).sum()
    return kind(
        statistic=labelled(statistic),
        p=labelled(p),
        resamples=runner.resamples,
        n=size - missing,  # type: ignore[arg-type]
        missing=missing,  # type: ignore[arg-type]
        _adjusted=adjusted,
        _observed=observed,
        _runner=runner,
        **facts,
    )
