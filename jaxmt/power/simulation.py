"""`simulate` and `sweep`: power and error rates of many procedures on the same replicates."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmt import _checks
from jaxmt._runtime import progress_bar
from jaxmt.core.procedure import Procedure
from jaxmt.core.pytree import replace_unchecked
from jaxmt.core.rates import FDP, FDR, FWER, fewest_errors
from jaxmt.power import engine
from jaxmt.power.models import Equicorrelated, Model, Shifted
from jaxmt.power.models.base import check_pair
from jaxmt.power.random import seed_words
from jaxmt.power.results import Simulation, Sweep

MAX_REPS = 4_000_000_000  # replicates are numbered in 32 bits


def _error_tables(procedures: list[Procedure], gamma: Any, k: Any) -> tuple[np.ndarray, np.ndarray]:
    rates = [procedure.rate for procedure in procedures]
    wanted: list[list[FWER | FDP]] = [
        [FWER() if isinstance(rate, FDR) else rate for rate in rates],
        [FWER(getattr(rate, "k", 1) if k is None else k) for rate in rates],
        [FDP((rate.gamma if isinstance(rate, FDP) else 0.05) if gamma is None else gamma) for rate in rates],
    ]
    distinct, n = list(dict.fromkeys(rate for row in wanted for rate in row)), procedures[0].n
    tables = np.array([fewest_errors(rate, np.arange(n + 1), n + 1) for rate in distinct], np.int32)
    return tables, np.array([[distinct.index(rate) for rate in row] for row in wanted], np.int32)


def _pool(calls: Iterable[tuple[np.ndarray, np.ndarray]], reps: int, progress: bool | None) -> tuple[np.ndarray, ...]:
    """Means and standard errors from the blocks' moments, in float64, by Chan's update."""
    seen, total, squares = 0, np.zeros(()), np.zeros(())
    with progress_bar(reps, "simulate", "rep", progress) as advance:
        for sizes, blocks in calls:
            for size, moments in zip(sizes[sizes > 0].tolist(), blocks, strict=False):
                shift = moments[:, 0] / size - total / max(seen, 1)
                squares = squares + moments[:, 1] + shift**2 * (seen * size / (seen + size))
                seen, total = seen + size, total + moments[:, 0]
                advance(size)
    return total / reps, np.sqrt(squares / (reps * (reps - 1) or np.nan))


def _estimate(
    procedures: Any,
    model: Model,
    points: Sequence[Model],
    shape: tuple[int, ...],
    alpha: Any,
    reps: Any,
    seed: Any,
    sampler: str,
    gamma: Any,
    k: Any,
    chunk: Any,
    progress: bool | None,
) -> dict[str, Any]:
    """The fields of a result, with estimates of shape (*shape, procedure)."""
    procedures = (
        list(procedures) if isinstance(procedures, Iterable) and not isinstance(procedures, str) else [procedures]
    )
    if not procedures:
        raise ValueError("procedures is empty; give at least one")
    for procedure in procedures:
        check_pair(procedure, model)
    alphas = np.array([_checks.level(a) for a in (alpha if np.ndim(alpha) else [alpha] * len(procedures))])
    if alphas.size != len(procedures):
        raise ValueError(
            f"alpha must be one number or one for each of the {len(procedures)} procedures, got {alphas.size}"
        )
    reps = _checks.whole_number(reps, "reps", 1)
    if reps > MAX_REPS:
        raise ValueError(f"reps must be at most {MAX_REPS:,}, got {reps:,}")
    chunk = None if chunk is None else _checks.whole_number(chunk, "chunk", 1)
    _checks.one_of(sampler, "sampler", ("draws", "counts"))
    by_counts = sampler == "counts"
    if by_counts and not isinstance(model, Equicorrelated):
        raise ValueError(f'sampler="counts" needs the Equicorrelated model, got {type(model).__name__}')
    if _checks.is_traced(jax.tree.leaves((procedures, model))):
        raise ValueError("simulate needs concrete arguments; under jit or grad use jaxmt.exact or jaxmt.soft_reject")

    def in_working_precision(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(np.float64 if by_counts else np.float32) if leaf.dtype.kind == "f" else leaf

    thresholds = np.stack([a * _checks.constants(p.constants) for a, p in zip(alphas, procedures, strict=True)])
    nulls = np.array([point.nulls for point in points], np.int32)
    study = engine.Study(
        # The design points travel as data, so that changing them compiles nothing.
        jax.tree.map(in_working_precision, replace_unchecked(model, nulls=0)),
        tuple(seed_words(seed)),
        np.uint32(reps),
        nulls,
        in_working_precision([getattr(point, "effect", 0.0) for point in points]),
        thresholds if by_counts else model.cutoffs(thresholds),
        np.array([p.step == "up" for p in procedures]),
        np.array([isinstance(p.rate, FDR) for p in procedures]),
        *_error_tables(procedures, gamma, k),
    )
    fields = {"names": tuple(p.label for p in procedures), "alpha": alphas, "n": model.n, "reps": reps}
    for suffix, values in zip(("", "_se"), _pool(engine.run(study, by_counts, chunk), reps, progress), strict=True):
        values[:, 0] /= np.where(nulls < model.n, model.n - nulls, np.nan)[:, None]
        fields |= {name + suffix: values[:, i].reshape(*shape, -1) for i, name in enumerate(engine.MEASURES)}
    return fields


def simulate(
    procedures: Procedure | Iterable[Procedure],
    model: Model,
    *,
    alpha: Any,
    reps: int = 20_000,
    seed: Any = 0,
    sampler: str = "draws",
    gamma: float | None = None,
    k: int | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Estimate the power and the error rates of each procedure, on the same replicates and on all devices.

    Args:
        alpha: one level, or one per procedure.
        seed: a whole number or a JAX key. It alone fixes the replicates, whatever the chunks and devices.
        sampler: "draws", or "counts" for `Equicorrelated`, whose cost hardly grows with n.
        gamma: γ for `.exceedance`; by default each procedure's own, or 0.05 if it has none.
        k: k for `.fwer`; by default each procedure's own, or 1.
        chunk: replicates per compiled call, rounded up to whole blocks on every device.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.
    """
    fields = _estimate(procedures, model, [model], (), alpha, reps, seed, sampler, gamma, k, chunk, progress)
    return Simulation(nulls=model.nulls, effect=getattr(model, "effect", np.nan), **fields)


def sweep(
    procedures: Procedure | Iterable[Procedure],
    model: Shifted,
    *,
    alpha: Any,
    nulls: Any = None,
    effects: Any = None,
    reps: int = 20_000,
    seed: Any = 0,
    sampler: str = "draws",
    gamma: float | None = None,
    k: int | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`simulate` at every pair of `nulls` and `effects`, each of which defaults to the model's own value.

    All design points share their noise, so each equals `simulate` at that point, and curves come out smooth.
    """
    if not isinstance(model, Shifted):
        raise ValueError(f"a sweep needs a model with an effect, such as Equicorrelated, got {model!r}")
    nulls = np.ravel(model.nulls if nulls is None else nulls)
    effects = np.ravel(model.effect if effects is None else effects)
    points = [model.at(nulls=true, effect=effect) for true in nulls for effect in effects]
    if not points:
        raise ValueError("the grid is empty: give at least one value of nulls and one effect")
    shape = nulls.size, effects.size
    fields = _estimate(procedures, model, points, shape, alpha, reps, seed, sampler, gamma, k, chunk, progress)
    return Sweep(nulls=nulls.astype(int), effect=effects.astype(float), **fields)
