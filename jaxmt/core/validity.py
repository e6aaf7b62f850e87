"""The criterion max(Ac) ≤ 1, checked in float64 on the host."""

import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.types import Step
from jaxmt.core.rates import Rate
from jaxmt.core.staircase import staircase

TOLERANCE = 1e-12


def largest_bound(constants: np.ndarray, rate: Rate, step: Step) -> float:
    if constants.size == 0:
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        largest = float(staircase(constants.size, rate, step).matvec(constants).max())
    return np.inf if np.isnan(largest) else largest


def _rounding(values: ArrayLike, constants: np.ndarray) -> float:
    """How far from 1 the precision of `values` alone can put their largest bound."""
    # Lists and float64 copies of float32 results have lost their dtype, but not its rounding.
    was_float32 = np.array_equal(constants, np.minimum(constants, 1e38).astype(np.float32))
    return {"float16": 2.0**-9, "bfloat16": 2.0**-6}.get(np.asarray(values).dtype.name, 2.0**-19 if was_float32 else 0)


def valid_constants(values: ArrayLike, rate: Rate, step: Step, *, tighten: bool = False) -> np.ndarray:
    """`values` in float64, if they meet the criterion.

    An excess that is only rounding is scaled away, and with `tighten` so is such a shortfall.
    """
    constants = checks.constants(values)
    largest = largest_bound(constants, rate, step)
    if largest > 1 + TOLERANCE or (tighten and largest < 1 - TOLERANCE):
        if abs(largest - 1) <= _rounding(values, constants):
            return constants / largest
        if largest > 1:
            raise ValueError(
                f"the constants are infeasible for step-{step} control of the {rate}: max(A @ c) is "
                f"{largest:.15g}, above 1; jaxmt.rescale makes them feasible"
            )
    return constants
