"""Several arguments of numbers, paired by their labels and broadcast."""

from collections.abc import Mapping

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, Data
from jaxmt.graphs.arguments import as_numbers


def broadcast(given: Mapping[str, Data], *, at_least_1d: bool = False) -> tuple[object, dict[str, Array]]:
    """Return the argument whose labels the result gets, if any, and all as floats: float64, unless one is traced."""
    leader = next((name for name, each in given.items() if containers.axes_of(each)), None)
    like = None if leader is None else given[leader]
    values = {
        name: as_numbers(
            alignment.aligned_with(like, each, f"the values of {name}", leader or ""), f"the values of {name}"
        )
        for name, each in given.items()
    }
    try:
        shape = np.broadcast_shapes(*(each.shape for each in values.values()), (1,) if at_least_1d else ())
    except ValueError:
        shapes = ", ".join(f"{name} {each.shape}" for name, each in values.items())
        raise ValueError(f"the arguments must broadcast to one shape, but they have these: {shapes}") from None
    traced = [each for each in values.values() if checks.is_traced(each)]
    xp = namespace(traced[0]) if traced else np
    dtype = xp.result_type(*traced, np.float32) if traced else np.float64
    like = like if like is not None and np.shape(like) == shape else None  # type: ignore[arg-type]
    return like, {name: xp.broadcast_to(xp.asarray(each, dtype), shape) for name, each in values.items()}
