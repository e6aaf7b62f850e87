"""The result of a traced call, and the one place where a result of either kind is put together."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxmt._host import display
from jaxmt._jax.pytree import pytree
from jaxmt.correction.result import are_values
from jaxmt.resampling import kernel
from jaxmt.resampling.observed import Observed, in_the_results_order
from jaxmt.resampling.result import Resampled

if TYPE_CHECKING:
    pass


class _Labels(tuple[Hashable, ...]):
    """Labels as static data, which must have a hash."""

    def __new__(cls, labels: list[Hashable] | None) -> _Labels:
        return super().__new__(cls, labels or ())

    @property
    def value(self) -> list[Hashable] | None:
        return list(self) or None


@pytree("statistic", "p", "n", "missing", "_adjusted", "_observed", "_runner", "fit", wrappers={"labels": _Labels})
@dataclass(frozen=True, eq=False, repr=False)
class TracedResampled(Resampled):
    """A `Resampled` as a pytree. Once it has left a `vmap`, every array has the studies along its first axes.

    A concrete result is none, so that `jax.tree.map` over several of them hands each over whole.
    """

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
    if observed is not None and observed.features.size:
        shares = kernel.max_t(runner.exceedances(observed.scorer, observed.limits), runner.resamples)
        found = [in_the_results_order(observed, each, size) for each in (observed.statistic, *shares)]
        if not isinstance(observed.limits, np.ndarray):
            kind, observed = TracedResampled, observed._replace(tail=None, assumes=None)  # type: ignore[arg-type]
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
