"""A label for each sample or hypothesis, from any container."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmt._host.duck_typing import ndim_of, shape_of

if TYPE_CHECKING:
    pass
from jaxmt._host.containers import computed, is_from, is_missing

_MISSING_LABELS = "", "nan", "NaN", "<NA>"  # what a missing value turns into as text

_SHUFFLED_AT_ONCE = 2**15


def is_missing_label(label: object) -> bool:
    return label.strip() in _MISSING_LABELS if isinstance(label, str) else is_missing(label)


def items_of(labels: Any) -> list[object]:
    labels = computed(labels.data if is_from(labels, "xarray", "DataArray") else labels)
    for method in ("tolist", "to_pylist", "to_list"):
        if hasattr(labels, method):
            return list(getattr(labels, method)())
    return [item.as_py() if is_from(item, "pyarrow", "Scalar") else item for item in labels]


class Labels(NamedTuple):
    """A label for each value, as its place among the distinct ones."""

    names: list[Any]
    codes: np.ndarray

    @staticmethod
    def of(labels: object, size: int, what: str, per: str) -> "Labels":
        """Encode labels, with the names in the order of their first appearance."""
        if isinstance(labels, Labels):
            return labels
        if isinstance(labels, str | bytes | dict | set) or not isinstance(labels, Iterable):
            raise ValueError(f"{what} must have a label for each {per}, got {labels!r}")
        if ndim_of(labels) != 1:
            raise ValueError(f"{what} must be one-dimensional, got shape {shape_of(labels)}")
        items = items_of(labels)
        if len(items) != size:
            raise ValueError(f"{what} must have a label for each {per}: it has length {len(items):,}, not {size:,}")
        try:
            places = {name: place for place, name in enumerate(dict.fromkeys(items))}
        except TypeError as error:
            raise ValueError(f"{what} must hold labels such as text or numbers: {error}") from None
        names = [name.item() if isinstance(name, np.generic) else name for name in places]
        return Labels(names, np.fromiter(map(places.__getitem__, items), np.int64, size))

    def without_missing(self, needed: bool | np.ndarray, what: str) -> "Labels":
        """Give the code −1 to values that lack a label, or refuse them where one is `needed`."""
        known = np.array([not is_missing_label(name) for name in self.names], bool)
        codes = np.where(known, np.cumsum(known) - 1, -1)[self.codes]
        if (lacking := (codes < 0) & needed).any():
            raise ValueError(f"{what} has no label at position {lacking.argmax()}")
        return Labels([name for name, keep in zip(self.names, known, strict=True) if keep], codes)


def members(codes: np.ndarray) -> list[np.ndarray]:
    """The positions that have each code, from 0 up."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def first_members(codes: np.ndarray) -> np.ndarray:
    """The first position that has each code."""
    return np.unique(codes, return_index=True)[1]


def is_constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether all positions with one code have the same value, or the same row of values."""
    return bool((values == values[first_members(codes)][codes]).all())


def permuted_within(rows: np.ndarray, blocks: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    out = np.empty(rows.shape, rows.dtype)
    for samples in members(blocks) if blocks.any() else [slice(None)]:
        height = max(_SHUFFLED_AT_ONCE // blocks[samples].size, 1)
        for start in range(0, len(rows), height):
            part = rows[start : start + height, samples]
            # NumPy makes the same swaps in any dtype, but twice as fast in words.
            part = part.astype(np.intp if part.dtype.kind == "i" else part.dtype, order="C")
            out[start : start + height, samples] = generator.permuted(part, axis=1, out=part)
    return out
