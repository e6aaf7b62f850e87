"""`simulate` inside a caller's program: the same definition, in the caller's precision and with no callback."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmt._host import checks
from jaxmt._jax.arrays import ceil_div, power_of_two_below
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.seeds import words_of_any_seed
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Seed
from jaxmt._jax.user_functions import TracedFunction, as_program, traced_at_each_call
from jaxmt.core.rule import Rule
from jaxmt.methods.choice import Choice, MethodLike
from jaxmt.methods.kinds import Tabulated
from jaxmt.power.models.base import nulls_below_zero
from jaxmt.power.simulation import study as definition
from jaxmt.power.simulation.decisions import MOST_SCALARS
from jaxmt.power.simulation.driver import Options
from jaxmt.power.simulation.estimates import estimates_from
from jaxmt.power.simulation.finite_differences import Means, Observation, slopes
from jaxmt.power.simulation.measures import POWER_BY_LOOK, Criteria
from jaxmt.power.simulation.preparation import Preparation, levels_of
from jaxmt.power.simulation.rare_events import model_free_standard_error_floors
from jaxmt.power.simulation.results import Simulation, estimate_fields
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.summary import Figures, figures_of

if TYPE_CHECKING:
    from jaxmt.power.simulation.measures import Outcomes

_VALUES_ON_A_CPU, _VALUES = 2**18, 2**22  # in a batch
_LARGEST_BATCH_ON_A_CPU, _LARGEST_BATCH = 2**12, 2**16
_NULLS, _FAILED = "nulls", "reps"  # their places among the figures, where no metric may have these names


def is_traced_call(preparation: Preparation, scenario: Scenario, seed: Seed) -> bool:
    """Whether an argument is traced, or anything that a user's function closes over."""
    if preparation.has_traced_arguments(scenario) or checks.is_traced(seed):
        return True
    if jax.sharding.get_abstract_mesh().manual_axes:  # what varies over a mesh can be traced only under that mesh
        with in_callers_program():
            return Preparation(preparation.procedures, preparation.metrics).run_for(scenario).is_traced
    with own_jax_context():
        return preparation.run_for(scenario).is_traced


def _refuse_what_needs_the_host(options: Options, procedures: Iterable[MethodLike]) -> None:
    on_host = next((each.label for each in procedures if isinstance(each, Rule) and not each.jit), None)
    refusals = (
        (options.se is not None, "se, since its number of replicates is fixed when it is traced; give reps"),
        (options.checkpoint is not None, "a checkpoint, since it writes no files; leave that out, and give reps"),
        (options.keep, "keep=True, since it holds only sums; measure what you need with metrics"),
        (options.sampler == "counts", 'sampler="counts"; use sampler="draws", or jaxmt.exact_power for a large n'),
        (on_host, f"the rule {on_host!r}, which has jit=False; write it with jax.numpy, and give it jit=True"),
    )
    if refusal := next((text for applies, text in refusals if applies), None):
        raise ValueError(f"under jit, vmap or grad, simulate cannot take {refusal}")


def _validity(run: Run, choices: list[Choice]) -> tuple[jax.Array, jax.Array]:
    """Whether the parameters are in range, and whether a concrete call would accept them. Constants must also rise."""
    in_range = [run.model._is_in_range(), *((each.alpha > 0) & (each.alpha < 1) for each in run.methods)]
    in_range += [] if run.scenario.looks is None else [run.scenario.looks._is_valid()]
    in_order = []
    for method in (choice.method for choice in choices if not choice.is_rule):
        in_range.append(method.is_valid())
        if isinstance(method, Tabulated):
            in_range.append(((method.table >= 0) & (method.table < np.inf)).all())
            in_order.append((method.table[1:] >= method.table[:-1]).all())
    return jnp.array(in_range).all(), jnp.array(in_range + in_order).all()


@dataclass(frozen=True)
class _Static:
    """All that a traced study needs beside its program."""

    criteria: Criteria
    power_unit: float | None  # None stands for NaN, which equals nothing
    nulls: int | None
    reps: int
    chunk: int | None


def _program(preparation: Preparation, scenario: Scenario, options: Options) -> tuple[TracedFunction, _Static]:
    """From a replicate's number to its `Observation`. Whatever is traced, however it enters, is among its arrays."""
    facts: list[_Static] = []

    def observe(number: jax.Array) -> Observation:
        own = Preparation(preparation.procedures, preparation.metrics)
        run, stream = own.run_for(scenario), definition.Stream.of(words_of_any_seed(options.seed))
        unit = None if np.isnan(run.power_unit) else run.power_unit
        facts.append(_Static(run.criteria, unit, run.model.nulls, options.most_reps, options.chunk))
        study = traced_at_each_call(run.study(stream))
        replicate = definition.draw(study, number)
        reject = definition.decide(study, replicate)
        outcomes = definition.measure(study, replicate, reject)
        in_range, is_valid = _validity(run, own.choices(scenario))
        in_range &= outcomes.effects is None or outcomes.effects != definition.INVALID
        drawn = [replicate.score] if run.model.built_in else jax.tree.leaves(replicate)
        floats = [each for each in drawn if each is not None and jnp.issubdtype(each.dtype, jnp.floating)]
        gaps = jnp.asarray(sum(jnp.isnan(each).sum(dtype=jnp.int32) for each in floats))
        return Observation(outcomes, reject, replicate.null, gaps, in_range, is_valid)

    return as_program(observe, jax.ShapeDtypeStruct((), np.uint32)), facts[0]


@jax.jit  # so that it is mapped over a batch only once
def _outcome(program: TracedFunction, number: jax.Array) -> "Outcomes":
    return program(number).outcomes


def _batch_size(program: TracedFunction, static: _Static) -> int:
    """The batch that fits a core's cache or an accelerator's memory, evened out so that the last has little padding."""
    values, on_cpu = program.largest_array_from_its_arguments, jax.default_backend() == "cpu"
    fitting = power_of_two_below((_VALUES_ON_A_CPU if on_cpu else _VALUES) // values)
    fitting = max(fitting, 16 if values <= _VALUES_ON_A_CPU else 1)  # vectors need so many
    most = min(fitting, _LARGEST_BATCH_ON_A_CPU if on_cpu else _LARGEST_BATCH, static.chunk or static.reps)
    return min(most, 16 * ceil_div(static.reps, 16 * ceil_div(static.reps, most)))


@partial(jax.jit, static_argnames="static")
def _figures(program: TracedFunction, static: _Static) -> tuple[Figures, jax.Array]:
    """The study's figures, and whether they are valid."""
    criteria, reps, n = static.criteria, static.reps, program.result.null.size
    with in_callers_program():
        outcome_of = jax.tree_util.Partial(_outcome, program)
        found = definition.add_up(outcome_of, criteria, reps, _batch_size(program, static))
        sums, origins = jax.tree.map(lambda each: each[None], found)  # as one scenario
        estimates = estimates_from(sums.totals, reps, 1, np.array([[1.0]]))
        estimates = {name: each._replace(mean=each.mean + origins[name]) for name, each in estimates.items()}
        for name in {"power", POWER_BY_LOOK} & set(estimates):
            estimates[name] = estimates[name].in_units_of(
                np.full([1] * estimates[name].mean.ndim, static.power_unit or np.nan)
            )
        if static.nulls is None:
            total, fewest, most = (each.effects for each in sums)
        else:
            fewest = most = jnp.array([n - static.nulls])
            total = most * float(reps)
        least = model_free_standard_error_floors(estimates, criteria.is_fdr, fewest < n, most)
        figures = figures_of(estimates, least)
        figures.means[_NULLS] = n - jnp.where(fewest == most, most, total / float(reps))
        figures.counted[_FAILED] = jnp.zeros(1) if sums.totals.failed is None else sums.totals.failed
        return jax.tree.map(lambda each: each[0], figures), program(jnp.uint32(0)).is_valid & (fewest[0] >= 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(static: _Static, program: TracedFunction, means: Means) -> Means:
    """The means as they are, with derivatives in the program's arrays."""
    return means


def _means(static: _Static, program: TracedFunction) -> Means:
    return _with_slopes(static, program, _figures(lax.stop_gradient(program), static)[0].means)


@partial(jax.jit, static_argnames=("moving", "static"))
def _slopes(program: TracedFunction, moving: tuple[int, ...], static: _Static) -> Means:
    with in_callers_program():
        return slopes(partial(_means, static), program, moving, static.reps, _batch_size(program, static))


@partial(_with_slopes.defjvp, symbolic_zeros=True)
def _along_the_tangents(
    static: _Static, primals: tuple[TracedFunction, Means], tangents: tuple[TracedFunction, Means]
) -> tuple[Means, Means]:
    (program, means), directions = primals, tangents[0].closed_over
    moving = tuple(
        place
        for place, each in enumerate(directions)
        if not isinstance(each, SymbolicZero) and jnp.issubdtype(each.dtype, jnp.floating) and each.size
    )
    if (scalars := sum(directions[place].size for place in moving)) > MOST_SCALARS:
        raise ValueError(
            f"simulate has a derivative in at most {MOST_SCALARS} scalars, since each costs two more passes over the "
            f"replicates, but {scalars:,} enter this study. If a few numbers give them all, compute them inside the "
            "model or the rule. For many parameters use jaxmt.soft_reject, jaxmt.graph_power or jaxmt.exact_power"
        )
    if not moving:
        return means, jax.tree.map(jnp.zeros_like, means)
    with in_callers_program():
        direction = jnp.concatenate([directions[place].ravel().astype(float) for place in moving])
        along = jax.tree.map(
            lambda each: jnp.tensordot(direction, each, 1, precision="highest"), _slopes(program, moving, static)
        )
    return _with_slopes(static, program, means), along


def simulate_traced(preparation: Preparation, scenario: Scenario, options: Options) -> Simulation:
    """Run a traced study. What a concrete call would refuse gives NaN."""
    _refuse_what_needs_the_host(options, preparation.procedures)
    with in_callers_program():
        program, static = _program(preparation, scenario, options)
        figures, is_valid = _figures(lax.stop_gradient(program), static)
        figures = figures._replace(means=_with_slopes(static, program, figures.means))
        one = jnp.where(is_valid, 1.0, jnp.nan)
        figures = jax.tree.map(lambda each: each * one, figures)._replace(counted=figures.counted)
        choices, model, nulls = preparation.choices(scenario), scenario.model, figures.means.pop(_NULLS)
        return Simulation(
            names=tuple(choice.name for choice in choices),
            rates=tuple(choice.rate for choice in choices),
            alpha=jnp.array(levels_of(scenario.alpha, len(choices)), float),  # type: ignore[arg-type]
            n=model.n,
            nulls=nulls if model.nulls is None else model.nulls,
            effect=np.nan if model._traits.effect is None else model._traits.effect,  # type: ignore[arg-type]
            reps=static.reps,  # type: ignore[arg-type]
            failed=figures.counted[_FAILED].astype(int),
            _nulls_below_zero=nulls_below_zero(model),
            **estimate_fields(figures, list(preparation.metrics)),
        )
