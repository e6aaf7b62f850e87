"""Users' metrics, checked and traced, and the forms in which a study applies them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmt._jax.examination import examine
from jaxmt._jax.pytree import pytree
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, trace
from jaxmt.power.simulation.measures import BY_LOOK, MEASURES

Metric = Callable[[jax.Array, jax.Array], Any]
MAX_METRIC_SIZE = 2**20


def checked_metrics(metrics: Mapping[str, Metric] | None) -> dict[str, Metric]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(f) for name, f in metrics.items()
    ):
        raise ValueError(f"metrics must be a dict from names to functions of (reject, null), got {metrics!r}")
    taken = {"method", "n", "nulls", "effect", "alpha", "reps", *MEASURES}
    for name in metrics:
        if (
            name in taken
            or name.startswith(BY_LOOK)
            or (name.endswith("_se") and name.removesuffix("_se") in {*MEASURES, *metrics})
        ):
            raise ValueError(f"a metric cannot be called {name!r}, which is a column of every result")
    return dict(metrics)


def traced_metric(name: str, metric: Metric, n: int) -> TracedFunction:
    def checked(reject: jax.Array, null: jax.Array) -> jax.Array:
        answer = metric(reject, null)
        try:
            value = jnp.asarray(answer)
        except (TypeError, ValueError):
            value = None
        if value is None or jnp.iscomplexobj(value) or not 0 < value.size <= MAX_METRIC_SIZE:
            got = f"a {type(answer).__name__}" if value is None else f"{value.dtype} in shape {value.shape}"
            raise UserFunctionError(
                f"the metric {name!r} must return a number, a boolean or one array of up to {MAX_METRIC_SIZE:,}, got "
                f"{got}"
            )
        return value.astype(float) if value.dtype.itemsize < 4 and jnp.issubdtype(value.dtype, jnp.floating) else value

    flags = jax.ShapeDtypeStruct((n,), bool)
    remedy = "write it with jax.numpy, and with a shape that does not depend on the rejections"
    again = partial(trace, checked, flags, flags, what=f"the metric {name!r}", remedy=remedy)
    examine(traced := again(), metric, f"the metric {name!r}", again=again, flags=n)
    return traced


@pytree("metric")
@dataclass(frozen=True, eq=False)
class _WithoutPadding:
    metric: TracedFunction
    n: int

    def __call__(self, reject: jax.Array, null: jax.Array) -> jax.Array:
        return self.metric(reject[: self.n], null[: self.n])


@pytree("metric")
@dataclass(frozen=True, eq=False)
class _AtLooks:
    """A metric for rejections as (look, hypothesis)."""

    metric: TracedFunction
    at_each: bool  # or else at the last

    def __call__(self, reject: jax.Array, null: jax.Array) -> jax.Array:
        return jax.vmap(self.metric, (0, None))(reject, null) if self.at_each else self.metric(reject[-1], null)


def as_applied(metrics: Mapping[str, TracedFunction], n: int, has_looks: bool) -> dict[str, Metric]:
    """Functions of one method's rejections in a study, which may be padded or have looks. They are pytrees."""
    if not has_looks:
        return {name: _WithoutPadding(metric, n) for name, metric in metrics.items()}
    at_the_last: dict[str, Metric] = {name: _AtLooks(metric, at_each=False) for name, metric in metrics.items()}
    return at_the_last | {BY_LOOK + name: _AtLooks(metric, at_each=True) for name, metric in metrics.items()}
