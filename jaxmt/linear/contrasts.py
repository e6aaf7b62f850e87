"""Several comparisons of two groups. Each uses only the samples of its own two."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.linear.design import Design


class Contrast(NamedTuple):
    """The first group minus the second, by their places among the labels."""

    first: int
    second: int

    def name(self, design: Design) -> str:
        labels = design.labels or []
        return " - ".join(format(labels[at], "g" if isinstance(labels[at], float) else "") for at in self)

    def within(self, design: Design) -> tuple[np.ndarray, Design]:
        """The contrast's samples, and their design."""
        samples, labels = np.flatnonzero(np.isin(design.groups, self)), design.labels or []
        own = design._replace(
            labels=[labels[self.second], labels[self.first]], groups=np.int8(design.groups == self.first)
        )
        return samples, own.of(samples)


def read_contrasts(given: object, design: Design) -> list[Contrast]:
    if (labels := design.labels) is None or checks.is_traced(design.groups):
        raise ValueError("contrasts compare groups, so they need groups with concrete labels")
    given = given.tolist() if isinstance(given, np.ndarray | np.generic) else given

    def place(label: Hashable) -> int:
        if label not in labels:
            raise ValueError(
                f"{option('contrasts')} names {label!r}, which is none of the groups: "
                f"{listing(list(map(str, labels)), 12)}"
            )
        return labels.index(label)

    if not isinstance(given, list | tuple) or given in labels:
        return [Contrast(other, place(given)) for other in range(len(labels)) if other != place(given)]
    pairs = [given] if len(given) == 2 and all(each in labels for each in given) and isinstance(given, tuple) else given
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"contrasts must be the control's label, or pairs (a, b), each for a minus b; got {given!r}")
    contrasts = [Contrast(place(first), place(second)) for first, second in pairs]
    if any(first == second for first, second in contrasts) or len(set(contrasts)) < len(contrasts):
        raise ValueError(f"each contrast must compare two different groups, and come only once; got {given!r}")
    return contrasts


def shared_groups(contrasts: list[Contrast]) -> np.ndarray:
    """The groups that are in more than one contrast."""
    return np.flatnonzero(np.bincount(np.ravel(contrasts)) > 1)
