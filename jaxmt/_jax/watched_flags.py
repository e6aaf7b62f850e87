"""Finds slips in a function of boolean vectors that JAX lets pass, by one call on arrays that watch their use."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np


class Slips:
    def __init__(self) -> None:
        self.index_past_the_end: str | None = None  # JAX would take the last entry
        self.doubts: dict[str, None] = {}


def _watched(n: int, slips: Slips) -> np.ndarray:
    class Watched(np.ndarray):
        def __getitem__(self, index: Any) -> Any:
            try:
                part = np.asarray(np.asarray(self)[index])
            except IndexError as error:
                if "out of bounds" in str(error):
                    slips.index_past_the_end = str(error)
                raise
            if isinstance(index, slice) and not part.size and (index.start or 0) >= len(self) > 0:
                slips.doubts[f"takes a slice from {index.start} of only {len(self):,} entries, which is empty"] = None
            return part.view(Watched)

        def __iter__(self) -> Any:
            return (self[place] for place in range(len(self)))

        def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> object:
            plain = [np.asarray(each) if isinstance(each, Watched) else each for each in inputs]
            if ufunc is np.add and method == "__call__" and all(np.result_type(each) == np.bool_ for each in plain):
                slips.doubts['adds booleans, which gives their "or"; count with sum([a, b]), or write a | b'] = None
            return np.asarray(getattr(ufunc, method)(*plain, **options)).view(Watched)

    return np.ones(n, bool).view(Watched)


def slips_in(function: Callable[..., object], n: int) -> Slips:
    """Describe the likely mistakes in a `function` of two vectors of n booleans."""
    slips = Slips()

    def call() -> None:
        function(_watched(n, slips), _watched(n, slips))

    # What works only on JAX's arrays ends the call early. In a trace, `jax.numpy` compiles nothing.
    with suppress(Exception), np.errstate(all="ignore"):
        jax.eval_shape(call)
    return slips
