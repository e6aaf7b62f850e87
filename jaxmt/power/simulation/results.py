"""What `simulate` and `sweep` return."""

from __future__ import annotations

import csv
import io
import math
import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmt._host import checks, display
from jaxmt._host.atomic import atomic_write
from jaxmt._host.duck_typing import is_array_like
from jaxmt._host.released.states import simulation_as_today
from jaxmt._host.runtime import optional_import
from jaxmt._host.text import aligned, listing, span, spreadsheet_safe, value_as_text
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Count, Number
from jaxmt.core.rates import Rate
from jaxmt.power.models.effects import RandomEffect, about_effects_below_zero, mean_effect
from jaxmt.power.simulation.measures import BY_LOOK, MEASURES, POWER_BY_LOOK
from jaxmt.power.simulation.records import summaries_in
from jaxmt.power.simulation.summary import Figures, Summary

if TYPE_CHECKING:
    import pandas


_MOST_LINES, _MOST_ENTRIES = 1000, 8


def with_error(value: float, error: float) -> str:
    """Four decimals, or as many as it takes for a small error not to read as none."""
    decimals = max(4, math.ceil(-math.log10(error))) if error > 1e-9 else 4
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


def _estimate_as_text(mean: Any, error: Any) -> str:
    """Format an estimate; of an array, the first entries and the largest error."""
    if not np.ndim(mean):
        return with_error(mean, error)
    entries = " ".join(f"{entry:.3f}" for entry in mean.ravel()[:_MOST_ENTRIES])
    return f"{entries}{' ...' if mean.size > _MOST_ENTRIES else ''} ({np.fmax.reduce(error, axis=None):.4f})"


@dataclass(frozen=True, eq=False)
class Difference:
    """One method's estimate minus another's: numbers, or arrays over a sweep's scenarios and a metric's entries.

    Attributes:
        value: the difference.
        se: its paired standard error.
    """

    value: Number
    se: Number

    def __str__(self) -> str:
        return repr(self) if np.ndim(self.value) else with_error(self.value, self.se)


@pytree(
    *("alpha", "nulls", "effect", *MEASURES, *(f"{name}_se" for name in MEASURES), "difference_se"),
    *("false_rejections", "true_rejections", "metrics", "metrics_se", "counted", "_difference_errors"),
    *("failed", "power_by_look", "power_by_look_se", "metrics_by_look", "metrics_by_look_se"),
)
@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Means over the replicates of `simulate`, with one entry for each procedure.

    V is the number of false rejections, and R the number of all rejections. It is a pytree: from a traced call it
    holds JAX arrays, and under `vmap` they gain leading axes.

    Attributes:
        names: those of the procedures.
        alpha: their levels.
        n: the number of hypotheses.
        nulls: how many have no effect; the mean, if that is random.
        effect: the model's effect; NaN if it has none.
        reps: the number of replicates.
        power: the share of the real effects that is rejected, in the replicates that have any; NaN if none has.
        power_se: its standard error.
        error: each procedure's own error rate.
        error_se: its standard error.
        fdr: the mean of V / max(R, 1).
        fdr_se: its standard error.
        fwer: P(V ≥ k).
        fwer_se: its standard error.
        exceedance: P(V > γR).
        exceedance_se: its standard error.
        rejections: the mean of R.
        rejections_se: its standard error.
        rates: what `error` measures, for each procedure; in the first scenario, if γ or k varies.
        sampler: the one that was used.
        rho: a sweep's correlations, if it had `rhos`; otherwise None.
        difference_se: the standard errors of the differences in power, as [..., procedure, procedure].
        false_rejections: with `keep=True`, each replicate's V, as [..., procedure, replicate]; otherwise None.
        true_rejections: likewise, R − V.
        metrics: the mean of each of your own, as [..., procedure, *its shape].
        metrics_se: their standard errors.
        counted: for "power" and each metric, how many replicates are in its mean: those without a NaN.
        failed: how many replicates had a NaN among their p-values, which counts as 1; in a sweep, for each scenario.
        over: for a sweep that had `over`, each name's value in every scenario; otherwise None.
        power_by_look: with looks, the power so far at each, as [..., procedure, look]; otherwise None. All other
            fields describe the last look.
        power_by_look_se: its standard error.
        metrics_by_look: with looks, each of your own at every look, as [..., procedure, look, *its shape].
        metrics_by_look_se: their standard errors.
    """

    names: tuple[str, ...]
    alpha: np.ndarray
    n: Count
    nulls: Count
    effect: Number
    reps: Count
    power: np.ndarray
    power_se: np.ndarray
    error: np.ndarray
    error_se: np.ndarray
    fdr: np.ndarray
    fdr_se: np.ndarray
    fwer: np.ndarray
    fwer_se: np.ndarray
    exceedance: np.ndarray
    exceedance_se: np.ndarray
    rejections: np.ndarray
    rejections_se: np.ndarray
    rates: tuple[Rate, ...] = ()
    sampler: str = "draws"
    rho: np.ndarray | None = None
    difference_se: np.ndarray | None = None
    false_rejections: np.ndarray | None = None
    true_rejections: np.ndarray | None = None
    metrics: dict[str, np.ndarray] = field(default_factory=dict)
    metrics_se: dict[str, np.ndarray] = field(default_factory=dict)
    counted: dict[str, np.ndarray] = field(default_factory=dict)
    over: dict[str, np.ndarray] | None = None
    _difference_errors: dict[str, np.ndarray] = field(default_factory=dict)
    _scenario_rates: np.ndarray | None = None  # in the shape of the estimates, if `over` changes them
    failed: Count = 0  # type: ignore[assignment]
    power_by_look: np.ndarray | None = None
    power_by_look_se: np.ndarray | None = None
    metrics_by_look: dict[str, np.ndarray] = field(default_factory=dict)
    metrics_by_look_se: dict[str, np.ndarray] = field(default_factory=dict)
    _nulls_below_zero: int = 0  # the most in any scenario

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(simulation_as_today(state))

    @property
    def _measures(self) -> tuple[str, ...]:
        return MEASURES if self.power_by_look is None else (*MEASURES, "power_by_look")

    def position(self, procedure: str | int) -> int:
        """Find a procedure on the last axis.

        Args:
            procedure: its name, or that position.

        Returns:
            The position.

        Raises:
            ValueError: if no procedure, or several, have that name.
        """
        count = len(self.names)
        if isinstance(procedure, int | np.integer) and -count <= procedure < count:
            return int(procedure) % count
        if procedure not in self.names:
            raise ValueError(f"a method must be one of {self.names} or a position among them, got {procedure!r}")
        if self.names.count(procedure) > 1:
            raise ValueError(f"several procedures are called {procedure!r}; give a position instead")
        return self.names.index(procedure)

    def estimate(self, measure: str) -> tuple[np.ndarray, np.ndarray]:
        """Look up a measure by its name.

        Args:
            measure: "power", "error", "fdr", "fwer", "exceedance", "rejections", "power_by_look", or a metric's name.

        Returns:
            Its means and their standard errors.

        Raises:
            ValueError: if there is no such measure.
        """
        if measure in self._measures:
            return getattr(self, measure), getattr(self, f"{measure}_se")
        if measure not in self.metrics:
            raise ValueError(f"measure must be one of {listing([*self._measures, *self.metrics])}, got {measure!r}")
        return self.metrics[measure], self.metrics_se[measure]

    def difference(self, a: str | int, b: str | int, measure: str = "power") -> Difference:
        """Compare two procedures. They saw the same replicates, so the error is far smaller than theirs.

        Args:
            a: a procedure's name or position.
            b: another's.
            measure: "power", any other measure, or a metric's name.

        Returns:
            The estimate for `a` minus that for `b`, with its standard error.

        Raises:
            ValueError: if no procedure, or several, have that name, or there is no such measure.
        """
        i, j, means = self.position(a), self.position(b), self.estimate(measure)[0]
        stored_as = POWER_BY_LOOK if measure == "power_by_look" and measure in self._measures else measure
        errors = self.difference_se if measure == "power" else self._difference_errors.get(stored_as)
        if errors is None:
            raise ValueError(f"this result was stored without the paired errors of {measure!r}; run it again")
        scenarios: Any = (slice(None),) * (self.power.ndim - 1)
        both = means[(*scenarios, i)] - means[(*scenarios, j)], errors[(*scenarios, i, j)]
        return Difference(
            *(cast(Number, values if checks.is_traced(values) else np.asarray(values)[()]) for values in both)
        )

    def _designs(self) -> dict[str, np.ndarray]:
        """What describes each scenario, in their shape."""
        shape, effect = self.power.shape[:-1], cast(Any, self.effect)
        if not shape:
            effect = mean_effect(effect)
        elif isinstance(effect, RandomEffect):
            effect = (np.asarray(effect.values) * np.asarray(effect.weights)).sum(axis=-1)
        elif np.ndim(effect) > len(shape):
            effect = np.asarray(effect).mean(axis=-1)
        return {"n": np.array(self.n), "nulls": np.array(self.nulls), "effect": np.array(effect)}

    @property
    def _has_values(self) -> bool:
        """Whether it can be read: not while it is traced, nor if `jax.tree.map` has filled it with something else."""
        return is_array_like(self.power) and not checks.is_traced(self.power)

    def rows(self) -> list[dict[str, Any]]:
        """Lay the results out as a tidy table.

        Returns:
            A dict for each scenario and procedure. A metric with several entries is an array.
        """
        return list(self._rows())

    def _rows(self) -> Iterator[dict[str, Any]]:
        if not self._has_values:
            raise ValueError("a table needs a concrete result; return the Simulation from jit, vmap or grad first")
        shape = self.power.shape
        design = {name: values[..., None] for name, values in self._designs().items()}
        design |= {"alpha": self.alpha, "reps": np.array(self.reps)[..., None]}
        columns = {name: np.broadcast_to(values, shape) for name, values in design.items()}
        for name in (*self._measures, *self.metrics):
            columns[name], columns[f"{name}_se"] = map(np.asarray, self.estimate(name))
        for place in np.ndindex(shape):
            cells = {name: values[place] for name, values in columns.items()}
            yield {"method": self.names[place[-1]]} | {
                name: cell.item() if isinstance(cell, np.generic) else cell for name, cell in cells.items()
            }

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Write the tidy table as CSV, with a column for each entry of a metric.

        Args:
            path: a file to write it to, if any.

        Returns:
            The text.

        Raises:
            OSError: if the file cannot be written.
        """
        rows, text = flat_rows(self), io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in cells]
            for cells in (list(rows[0]), *(row.values() for row in rows))
        )
        if path is not None:
            with atomic_write(path) as stream:
                stream.write(text.getvalue().encode())
        return text.getvalue()

    def to_frame(self) -> pandas.DataFrame:
        """Convert the tidy table to pandas.

        Returns:
            A DataFrame with a row for each scenario and procedure.

        Raises:
            ImportError: if pandas is not installed.
        """
        return optional_import("pandas", "pandas").DataFrame(self.rows())

    def _lines(self) -> Iterator[tuple[str, ...]]:
        """The table for people, from its header on."""
        design = [name for name in self._designs() if name != "n"] if self.over is None else list(self.over)
        design = [name for name in design if name not in ("alpha", *(["effect"] if self._has_no_effect() else []))]
        measures = ["power", "error", *self._measures[len(MEASURES) :], *self.metrics]
        yield "method", *design, "alpha", "rate", *(f"{name} (se)" for name in measures), "rejections"
        rates = cycle(self.rates or [""]) if self._scenario_rates is None else self._scenario_rates.flat
        for row, rate in zip(self._rows(), rates, strict=False):
            yield (
                row["method"],
                *(value_as_text(row[name]) for name in (*design, "alpha")),
                str(rate),
                *(_estimate_as_text(row[name], row[f"{name}_se"]) for name in measures),
                f"{row['rejections']:.2f}",
            )

    def _has_no_effect(self) -> bool:
        effects = self._designs()["effect"]
        return effects.dtype.kind == "f" and bool(np.isnan(effects).all())

    def __repr__(self) -> str:
        if not self._has_values:
            return f"Simulation(names={self.names}, power={self.power!r})"
        lines = list(islice(self._lines(), 1 + _MOST_LINES))
        more = self.power.size - _MOST_LINES
        notes = [f"and {more:,} more; to_frame() has them all"] if more > 0 else []
        return "\n".join([aligned(lines), *notes, *self._remarks()])

    def _remarks(self) -> list[str]:
        remarks = [about_effects_below_zero(self._nulls_below_zero)] if self._nulls_below_zero else []
        if not np.any(self.failed):
            return remarks
        failed, reps = (span(np.asarray(values)) for values in (self.failed, self.reps))
        return [*remarks, f"In {failed} of {reps} replicates a p-value was NaN, which counts as 1."]

    def _repr_html_(self) -> str | None:
        if not self._has_values:
            return None
        header, *lines = islice(self._lines(), 1 + 2 * display.ROWS_SHOWN)
        reps, n = (span(np.asarray(values)) for values in (self.reps, self.n))
        statement = f"Means over {reps} replicates of {n} tests, with standard errors in brackets."
        return display.page(" ".join([statement, *self._remarks()]), header, lines, self.power.size)


class Sweep(Simulation):
    """A `Simulation` of many scenarios, from `sweep`.

    With `over`, estimates are [*its axes, procedure]; `n`, `nulls`, `effect` and `reps` have the scenarios' shape, and
    `alpha` that of the estimates. Otherwise they are [nulls, effect, procedure], with rho first if there were `rhos`.

    Attributes:
        nulls: without `over`, the grid's numbers of true null hypotheses.
        effect: its effects; for a `RandomEffect` or a vector, the mean.
        rho: its correlations, or None.
    """

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Sweep:
        """Read what a checkpoint holds so far. It needs no model, and the run may still be going.

        Args:
            folder: the checkpoint.

        Returns:
            A `Sweep` with estimates as [scenario, procedure], each at its most replicates.

        Raises:
            ValueError: if it holds no results, or is from a newer format.
            OSError: if it cannot be read.

        Warns:
            DataWarning: for each damaged file.
        """
        summaries = summaries_in(folder)
        return Sweep(**scenario_fields(summaries, (len(summaries),)))

    def _designs(self) -> dict[str, np.ndarray]:
        if self.over is not None:
            return {"n": self.n, "nulls": self.nulls, "effect": self.effect} | self.over
        rho = {} if self.rho is None else {"rho": self.rho[:, None, None]}
        return {"n": np.array(self.n)} | rho | {"nulls": self.nulls[:, None], "effect": np.atleast_1d(self.effect)}


def flat_rows(result: Simulation) -> list[dict[str, object]]:
    """Flatten a result for a file: each entry of a metric has a column, and any other value is a number or text."""

    def cells(name: str, value: object) -> dict[str, object]:
        if isinstance(value, np.ndarray) and name.removesuffix("_se") in ("power_by_look", *result.metrics):
            return {f"{name}{list(place)}": float(entry) for place, entry in np.ndenumerate(value)}
        return {name: value if isinstance(value, str | numbers.Real | None) else value_as_text(value)}

    return [{name: cell for item in row.items() for name, cell in cells(*item).items()} for row in result.rows()]


def _gathered(values: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """One value for each scenario: numbers and booleans as such, and anything else as objects."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.reshape(values, shape)
    return np.fromiter(values, object, len(values)).reshape(shape)


def estimate_fields(figures: Figures, metrics: Sequence[str]) -> dict[str, Any]:
    """The fields of a result that hold its figures."""
    by_look = [name for name in metrics if BY_LOOK + name in figures.means]
    return (
        {name: figures.means[name] for name in MEASURES}
        | {f"{name}_se": figures.errors[name] for name in MEASURES}
        | {
            "metrics": {name: figures.means[name] for name in metrics},
            "metrics_se": {name: figures.errors[name] for name in metrics},
            "counted": {name: figures.counted[name] for name in ("power", *metrics)},
            "difference_se": figures.difference_errors["power"],
            "_difference_errors": figures.difference_errors,
            "power_by_look": figures.means.get(POWER_BY_LOOK),
            "power_by_look_se": figures.errors.get(POWER_BY_LOOK),
            "metrics_by_look": {name: figures.means[BY_LOOK + name] for name in by_look},
            "metrics_by_look_se": {name: figures.errors[BY_LOOK + name] for name in by_look},
        }
    )


def fields_of(summaries: Sequence[Summary], shape: tuple[int, ...], kept: np.ndarray | None = None) -> dict[str, Any]:
    """The fields of a result whose scenarios lie in this shape, and share their n, levels and replicates."""
    first = summaries[0]

    def stacked(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, Array]:
        return {
            name: np.reshape([part[name] for part in parts], (*shape, *own.shape)) for name, own in parts[0].items()
        }

    figures = Figures(*(stacked([summary._asdict()[part] for summary in summaries]) for part in Figures._fields))
    fields = estimate_fields(
        figures, [name for name in first.means if name not in MEASURES and not name.startswith(BY_LOOK)]
    )
    fields["_nulls_below_zero"] = max(summary.nulls_below_zero for summary in summaries)
    fields["failed"] = np.reshape([summary.failed for summary in summaries], shape) if shape else first.failed
    if kept is not None:
        fields["false_rejections"], fields["true_rejections"] = kept.reshape(2, *shape, *kept.shape[2:])
    shared = {"names": first.names, "alpha": first.alpha, "rates": first.rates, "n": first.n, "reps": first.reps}
    return fields | shared | {"sampler": " and ".join(sorted({summary.sampler for summary in summaries}))}


def scenario_fields(
    summaries: Sequence[Summary], shape: tuple[int, ...], kept: np.ndarray | None = None
) -> dict[str, Any]:
    """The fields of a `Sweep` in which each scenario has its own."""
    names = dict.fromkeys(name for summary in summaries for name in summary.values)
    fields = fields_of(summaries, shape, kept)
    fields |= {
        name: _gathered([each._asdict()[name] for each in summaries], shape)
        for name in ("n", "nulls", "effect", "reps")
    }
    fields["over"] = {name: _gathered([each.values.get(name) for each in summaries], shape) for name in names}
    fields["alpha"] = np.reshape([summary.alpha for summary in summaries], fields["power"].shape)
    if any(summary.rates != summaries[0].rates for summary in summaries):
        fields["_scenario_rates"] = _gathered(
            [rate for summary in summaries for rate in summary.rates], fields["power"].shape
        )
    return fields
