"""How the values divide into families: along axes, or by labels. Families of one length are worked on together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmt._host import alignment, containers
from jaxmt._host.labels import Labels  # pickled tables look for it here
from jaxmt._host.runtime import warn
from jaxmt._jax.types import Axis, Data


class AlongAxes:
    def __init__(self, p: Data, shape: tuple[int, ...], axis: Axis) -> None:
        self.p, self.shape, self.axis = p, shape, containers.family_axis(p, shape, axis)
        axes = list(range(len(shape))) if self.axis is None else np.ravel(self.axis).tolist()
        self.order = [each for each in range(len(shape)) if each not in axes] + axes
        sizes = [shape[each] for each in self.order]
        self.rows = int(np.prod(sizes[: len(shape) - len(axes)])), int(np.prod(sizes[len(shape) - len(axes) :]))

    def split(self, values: np.ndarray) -> Iterator[np.ndarray]:
        yield np.ascontiguousarray(values.transpose(self.order)).reshape(self.rows)

    def join(self, blocks: Any, filler: float) -> np.ndarray:
        return blocks[0].reshape([self.shape[each] for each in self.order]).transpose(np.argsort(self.order))

    def summary(self, blocks: Any) -> Any:
        return containers.per_family(self.p, blocks[0], self.shape, self.axis)

    def name(self, block: int, row: int) -> str:
        return "the family" if self.axis is None else f"family {row}"


class ByLabel:
    def __init__(self, p: Data, values: np.ndarray, groups: Data | None, axis: Axis) -> None:
        if values.ndim != 1:
            raise ValueError(f"groups needs one-dimensional p-values, got shape {values.shape}; use axis instead")
        if axis is not ...:
            containers.family_axis(p, values.shape, axis)
            warn("axis has no effect with groups, which say what the families are", UserWarning)
        labels = Labels.of(alignment.aligned_with(p, groups, "groups"), values.size, "groups", "p-value")
        (self.labels, codes), self.size = labels.without_missing(~np.isnan(values), "groups"), values.size
        sizes, order = np.bincount(codes + 1, minlength=1), np.argsort(codes, kind="stable")
        starts, sizes = np.cumsum(sizes)[:-1], sizes[1:]
        lengths = np.unique(sizes)[::-1] if sizes.size else [0]
        self.members = [np.flatnonzero(sizes == length) for length in lengths]
        self.places = [order[starts[of, None] + np.arange(n)] for of, n in zip(self.members, lengths, strict=True)]

    def split(self, values: np.ndarray) -> Iterator[np.ndarray]:
        return (values[places] for places in self.places)

    def join(self, blocks: Any, filler: float) -> np.ndarray:
        values = np.full(self.size, filler)
        for places, block in zip(self.places, blocks, strict=True):
            values[places] = block
        return values

    def summary(self, blocks: Any) -> Any:
        in_order = np.concatenate(blocks)[np.argsort(np.concatenate(self.members))]
        return dict(zip(self.labels, in_order.tolist(), strict=True))

    def name(self, block: int, row: int) -> str:
        return f"group {self.labels[self.members[block][row]]!r}"
