"""Which features are neighbours: the links of chains, grids, masks and adjacency matrices."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmt._host import alignment, checks, containers
from jaxmt._host.runtime import optional_import
from jaxmt._jax.types import Data

MOST_LINKS = 2**26


class Layout(NamedTuple):
    links: np.ndarray  # (2, link): the places of two features in C order, the earlier first
    is_included: np.ndarray  # for each feature


def _chain(length: int) -> np.ndarray:
    return np.stack([np.arange(length - 1), np.arange(1, length)])


def _links_of(adjacency: Data, like: Data) -> tuple[np.ndarray, int]:
    """The links of a square matrix, in which an entry either way links; and its size."""
    if containers.axes_of(adjacency) and (axes := containers.axes_of(like)) and axes[-1].index is not None:
        square = optional_import("pandas", "pandas").DataFrame(0, axes[-1].index, axes[-1].index)
        if np.shape(adjacency) == square.shape:  # type: ignore[arg-type]
            adjacency = alignment.aligned_with(square, adjacency, "the rows and columns of adjacency", "the features")
    matrix = adjacency if sparse.issparse(adjacency) else containers.to_floats(adjacency, "adjacency", booleans=True)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:  # type: ignore[union-attr]
        raise ValueError(f"adjacency must be a square matrix, got shape {matrix.shape}")  # type: ignore[union-attr]
    entries = sparse.coo_array(matrix)
    if np.isnan(entries.data).any():
        raise ValueError("adjacency has a NaN; give 0 or False where two features are no neighbours")
    is_link = (entries.data != 0) & (entries.row != entries.col)
    rows, columns, size = entries.row[is_link].astype(np.int64), entries.col[is_link], entries.shape[0]
    return np.stack(np.divmod(np.unique(np.minimum(rows, columns) * size + np.maximum(rows, columns)), size)), size


def _links_of_a_grid(shape: tuple[int, ...], along_the_last: np.ndarray) -> np.ndarray:
    """The links of a grid, in which a point is linked along one axis at a time."""
    by_axis = [*map(_chain, shape[:-1]), along_the_last]
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    count = sum(own.shape[1] * places.size // length for own, length in zip(by_axis, shape, strict=True))
    if count > MOST_LINKS:
        raise ValueError(f"the limit is {MOST_LINKS:,} links between features, got {count:,}")
    return np.concatenate(
        [np.moveaxis(places, axis, 0)[own].reshape(2, -1) for axis, own in enumerate(by_axis)], axis=1
    )


def _checked_mask(mask: Data, shape: tuple[int, ...], like: Data) -> np.ndarray:
    flags = np.asarray(alignment.aligned_with(like, mask, "the entries of mask", "the features"))
    if flags.dtype != bool:
        raise ValueError(f"mask must be boolean, got {flags.dtype}; pass mask > 0")
    if flags.shape != shape and (flags.sum(),) != shape:
        raise ValueError(
            f"mask must have the features' shape, {shape}, or be a grid with a True for each feature, as "
            f"volume[:, mask] gives them; it has the shape {flags.shape}, with {flags.sum():,} True"
        )
    if not flags.any():
        raise ValueError("mask is False everywhere, so nothing is left to test")
    return flags


def layout_of(shape: tuple[int, ...], adjacency: Data | None, mask: Data | None, like: Data) -> Layout:
    """Find the links and the mask for features of this shape, whose labels `like` has."""
    if checks.is_traced([adjacency, mask]):
        raise ValueError("adjacency and mask fix the shapes, so they cannot be traced; keep them as NumPy arrays")
    features = math.prod(shape)
    grid = np.ones(shape, bool) if mask is None else _checked_mask(mask, shape, like)
    is_included = grid.ravel() if grid.shape == shape else np.ones(features, bool)
    links, size = (_chain(grid.shape[-1]), grid.shape[-1]) if adjacency is None else _links_of(adjacency, like)
    if adjacency is not None and size == features:
        return Layout(links.astype(np.int32), is_included)
    if size not in (grid.size, grid.shape[-1]):
        last = f", or {grid.shape[-1]:,} for their last axis" if grid.ndim > 1 else ""
        raise ValueError(f"adjacency must have the size {features:,}, for all features{last}; got {size:,} by {size:,}")
    links = links if size == grid.size else _links_of_a_grid(grid.shape, links)
    if grid.shape != shape:
        links = (np.cumsum(grid) - 1)[links[:, grid.ravel()[links].all(axis=0)]]
    return Layout(links.astype(np.int32), is_included)
