"""Dependence through a few shared factors, which may be learned from a pilot study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._host import alignment, checks, containers
from jaxmt._host.labels import Labels
from jaxmt._host.text import counted, listing
from jaxmt._jax.arrays import matmul
from jaxmt._jax.cpu.lanes import weighted_sum_of_rows
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.types import Array, Data, Sides
from jaxmt.linear.least_squares import LinearModel, least_squares, orthonormal
from jaxmt.linear.model import unit_rows
from jaxmt.linear.strata import Strata
from jaxmt.linear.variables import read_covariates
from jaxmt.power.models import random
from jaxmt.power.models.effects import Effect
from jaxmt.power.models.labels import ModelLabels, labels_of
from jaxmt.power.models.shifted import OWN_STREAM, SHARED_STREAM, Studentized, normals, raw_samples

_ROUNDING = 1e-6  # loadings often arrive in float32
_LEAST_DF = 3  # with fewer, chance alone makes the mean square of the correlations a half or more


def _checked_loadings(loadings: Any) -> Array:
    traced = checks.is_traced(loadings)
    loadings = jnp.asarray(loadings) if traced else np.array(containers.to_floats(loadings, "loadings"))
    if loadings.ndim != 2 or not loadings.shape[1]:
        raise ValueError(
            f"loadings must have a row for each factor and a column for each hypothesis, got shape {loadings.shape}"
        )
    if not traced:
        shared = np.einsum("fh,fh->h", loadings, loadings)
        if (bad := ~(shared <= 1 + _ROUNDING)).any():
            raise ValueError(
                f"the squares of a hypothesis's loadings must be finite and add up to at most 1, but for hypothesis "
                f"{bad.argmax()} they add up to {shared[bad.argmax()]:.4g}; loadings is (factor, hypothesis)"
            )
        loadings.flags.writeable = False
    return loadings


def _refuse_features(x: Data, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        names = listing(list(map(str, containers.names_at(x, 1, np.flatnonzero(bad)[:6]))), 5)
        raise ValueError(f"{counted(int(bad.sum()), 'feature')} of the pilot ({names}) {problem}; leave them out")


def _explaining_columns(x: Data, samples: int, groups: Data | None, covariates: Data | None) -> LinearModel:
    """The columns that explain a pilot's means. The groups are strata, whose means are taken out."""
    codes = np.zeros(samples, np.int64)
    if groups is not None:
        labels = Labels.of(alignment.aligned_with_rows(x, groups, "groups"), samples, "groups", "sample")
        codes = labels.without_missing(True, "groups").codes
    strata, basis = Strata.of(codes), np.zeros((0, samples))
    if covariates is not None and (
        variables := [each for each in read_covariates(covariates, x, samples) if each.varies]
    ):
        basis, added = orthonormal([row for each in variables for row in unit_rows(each.columns, centred=True)], strata)
        basis = basis[added > 0]
    return LinearModel(np.zeros((1, samples)), basis, strata, samples - strata.sizes.size - len(basis), 1.0)


def _standardised(x: Data, groups: Data | None, covariates: Data | None) -> tuple[np.ndarray, int]:
    """Each feature's residuals, of length 1, and their degrees of freedom."""
    values = containers.to_floats(x, "the pilot's values", booleans=True)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"the pilot must have a row for each sample and a column for each feature, got shape {values.shape}"
        )
    model = _explaining_columns(x, len(values), groups, covariates)
    columns, count = len(model.covariates), len(values) - model.df - len(model.covariates)
    if model.df < _LEAST_DF:
        given = f" with {counted(columns, 'column')} of covariates" if columns else ""
        raise ValueError(
            f"the pilot has too few samples: {len(values)} in {counted(count, 'group')}{given}, where at least "
            f"{count + columns + _LEAST_DF} are needed to tell correlation from chance"
        )
    _refuse_features(x, ~np.isfinite(values).all(axis=0), "have missing or infinite values")
    fitted = least_squares(values, model, omits=False)
    within = " given the covariates" if columns else " within the groups" if count > 1 else ""
    _refuse_features(x, fitted.length == 0, f"are constant{within}")
    return fitted.residuals.T, model.df


def _pilot_loadings(z: np.ndarray, df: int) -> np.ndarray:
    """√κ · Z, where κ takes out of the correlations what chance adds to their mean square."""
    samples, n = z.shape
    gram = z @ z.T if samples <= n else z.T @ z  # both have the same squared length, and the same axes
    mean_square = ((gram**2).sum() - n) / max(n * (n - 1), 1)
    kappa = np.sqrt(max(mean_square - 1 / df, 0) / ((1 - 1 / df) * mean_square)) if mean_square > 0 else 0
    # Turned to the principal axes, the correlations stay. The strongest factor comes first, and is stratified.
    axes = np.linalg.eigh(gram)[1][:, ::-1][:, : min(df, n)]
    if samples > n:
        axes = np.linalg.qr(z @ axes)[0]
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])  # the same with any LAPACK
    return np.asarray(np.sqrt(min(kappa, 1)) * (axes.T @ z))


@pytree("effect", "df", "loadings")
@dataclass(frozen=True, eq=False, init=False)
class Factor(Studentized):
    """Statistics that load on a few shared normal factors. Each one's own noise fills its variance up to 1.

    Attributes:
        loadings: as (factor, hypothesis).
        n: the number of hypotheses, which the loadings give.
        nulls: how many of them have no effect. They come first. With None, the truth follows the `effect`.
        effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
        df: if given, they are t statistics, as in `StudentT`. In planning they always are.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.
        is_from_a_pilot: if so, a plan lets effects fall on any features, unless they are given one by one.

    Raises:
        ValueError: if the squares of a hypothesis's loadings add up to more than 1.
    """

    n: int
    nulls: int | None
    effect: Effect
    df: float | None
    sides: int
    loadings: Array = field(repr=False)
    is_from_a_pilot: bool = field(default=False, repr=False)

    fixed_fields = "n", "loadings", "is_from_a_pilot"

    def __init__(
        self, loadings: Data, nulls: int | None, effect: Effect, df: float | None = None, sides: Sides = 2
    ) -> None:
        effect = alignment.aligned_with_last_columns(loadings, effect, "the effects")
        self._set_fields(nulls=nulls, effect=effect, df=df, sides=sides, loadings=_checked_loadings(loadings))
        if (labels := labels_of(loadings, 1)) is not None:
            self._set_fields(_labels=ModelLabels(dependence=labels))
        self._check(self.loadings.shape[1])

    def _with_dependence_in_order(self, order: np.ndarray) -> Self:
        return replace_unchecked(self, loadings=self.loadings[:, order])

    @classmethod
    def from_pilot(
        cls,
        x: Data,
        groups: Data | None = None,
        *,
        nulls: int | None,
        effect: Effect,
        df: float | None = None,
        sides: Sides = 2,
        covariates: Data | None = None,
    ) -> Self:
        """Take the dependence from a few real samples, in time and memory linear in n.

        Their correlations are shrunk by what chance adds to them. Effects do not come from the pilot, whose largest
        ones are inflated.

        Args:
            x: (sample, feature).
            groups: a label for each sample. Features are centred within each group.
            nulls: how many features have no effect. They come first. With None, the truth follows the `effect`.
            effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
            df: the degrees of freedom of the new study's t tests; by default normal statistics.
            sides: 2 for two-sided tests, or 1 if only large statistics are significant.
            covariates: as in `jaxmt.fit`. What they explain is taken out first, as the analysis will.

        Returns:
            The model, with a hypothesis for each feature.

        Raises:
            ValueError: if a feature is constant or has a missing value, or fewer than 3 degrees of freedom are left.

        Examples:
            >>> import jaxmt
            >>> data = jaxmt.datasets.golub()
            >>> jaxmt.models.Factor.from_pilot(data.x, data.groups, nulls=2900, effect=4).loadings.shape
            (36, 3051)
        """
        x = containers.dense(x)
        effect = alignment.aligned_with_last_columns(x, effect, "the effects")
        model = cls(_pilot_loadings(*_standardised(x, groups, covariates)), nulls, effect, df, sides)
        return replace_unchecked(
            model, is_from_a_pilot=True, _labels=model._labels._replace(dependence=labels_of(x, 1))
        )

    def _is_in_range(self) -> bool | Array:
        return super()._is_in_range() & ((self.loadings**2).sum(axis=0) <= 1 + _ROUNDING).all()

    def widened(self, width: int) -> Self:
        return self

    def sample_data(self, key: jax.Array, samples: int) -> jax.Array:
        loadings = jnp.asarray(self.loadings, jnp.float32)
        both = raw_samples(key, samples, lambda own: normals(own, OWN_STREAM, len(loadings) + self.n)).astype(
            jnp.float32
        )
        own = jnp.sqrt(jnp.maximum(1 - (loadings * loadings).sum(axis=0, keepdims=True), 0))
        return (matmul(both[:, : len(loadings)], loadings) + own * both[:, len(loadings) :]).astype(float)

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        loadings = jnp.asarray(self.loadings, jnp.float32)
        first = random.normal(key, SHARED_STREAM, 0, stratum)
        factors = jnp.where(lax.iota(jnp.int32, len(loadings)) == 0, first, normals(key, SHARED_STREAM, len(loadings)))
        explained = weighted_sum_of_rows(jnp.ones(len(loadings), jnp.float32), loadings * loadings)
        own = lax.optimization_barrier(jnp.sqrt(jnp.maximum(1 - explained, 0)))  # once for a block of replicates
        return self._with_denominators(
            key, weighted_sum_of_rows(factors, loadings) + own * normals(key, OWN_STREAM, self.n)
        )

    def _correlation(self) -> Array:
        loadings: Any = self.loadings
        return np.eye(self.n) + matmul(loadings.T, loadings) * (1 - np.eye(self.n))
