"""What a one-sided test looks for in each feature: which way is better, and any non-inferiority margin."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.options import option
from jaxmt._host.text import counted, listing
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, Data
from jaxmt.linear.contrasts import Contrast
from jaxmt.linear.design import Design
from jaxmt.linear.least_squares import LeastSquares
from jaxmt.linear.statistics import Test

Better: TypeAlias = Literal["higher", "lower"] | Data
"""Which way an endpoint is better: one word for all features, or one for each."""


def _by_feature(given: object, x: Data, shape: tuple[int, ...], what: str) -> object:
    """A dict or a labelled array, in the order of the features."""
    if isinstance(given, Mapping):
        names = containers.names_at(x, 1, range(shape[1]))
        if len(shape) > 2 or set(given) != set(names):
            raise ValueError(f"{what} must have an entry for each feature, {listing(list(map(str, names)), 8)}")
        return [given[name] for name in names]
    if containers.axes_of(given) is None or containers.axes_of(x) is None:
        return given
    features = containers.per_family(x, np.zeros(int(np.prod(shape[1:]))), shape, 0)
    return alignment.aligned_with(features, given, f"the entries of {what}", "the features")


def _flat(values: Array, shape: tuple[int, ...], what: str) -> Array:
    if values.shape not in ((), shape[1:]):
        raise ValueError(f"{what} must be one for all, or one for each feature, as {shape[1:]}; got {values.shape}")
    return values.reshape(-1)


def _signs(better: Better, x: Data, shape: tuple[int, ...]) -> np.ndarray | None:
    words = np.asarray(_by_feature(better, x, shape, "better"), object)
    for word in dict.fromkeys(map(str, words.flat)):
        checks.one_of(word, "better", ("higher", "lower"))
    is_lower = _flat(np.asarray(words == "lower"), shape, "better")
    return np.where(is_lower, -1, 1).astype(np.int8) if is_lower.any() else None


def _margins(margin: float | Data, x: Data, shape: tuple[int, ...]) -> Array | None:
    given = _by_feature(margin, x, shape, "margin")
    if checks.is_traced(given):
        from jaxmt.core.criterion import as_floats

        return _flat(as_floats(given), shape, "margin")  # type: ignore[arg-type]
    values = _flat(containers.to_floats(given, "margins"), shape, "margin")
    if (bad := values[~((values >= 0) & (values < np.inf))]).size:
        raise ValueError(
            f"a margin must be finite and not negative, got {bad[0]}; where lower is better, give "
            f"{option('better', 'lower')} and a positive margin"
        )
    return values if values.any() else None


class Direction(NamedTuple):
    """Which way is better in each feature, and any margin. Each array has one entry, or one for each feature."""

    signs: np.ndarray | None = None  # −1 where lower is better; None if it nowhere is
    margins: Array | None = None  # None if all are 0

    @staticmethod
    def of(better: Better, margin: float | Data, x: Data, shape: tuple[int, ...]) -> "Direction":
        if isinstance(better, str) and isinstance(margin, float) and (better, margin) == ("higher", 0):
            return Direction()
        return Direction(_signs(better, x, shape), _margins(margin, x, shape))

    @property
    def is_plain(self) -> bool:
        return self.signs is None and self.margins is None

    def check(self, sides: int, design: Design, has_contrasts: bool) -> None:
        if not self.is_plain and sides != 1:
            given = option("better", "lower") if self.margins is None else f"a {option('margin')}"
            raise ValueError(f"{given} is for one-sided tests, so it needs {option('sides', 1)}")
        has_plain_control = has_contrasts or design.labels is None or design.labels[0] in (False, 0)
        if self.margins is not None and design.group_count == 2 and not has_plain_control:
            assert design.labels is not None
            raise ValueError(
                f"with a margin, the control must not follow from the order of the labels {design.labels[0]!r} and "
                f"{design.labels[1]!r}; name it with {option('contrasts')}, or give groups in which it is False or 0"
            )

    def turned(self, fitted: LeastSquares) -> LeastSquares:
        """The fit with its signs changed, as if higher were better in every feature."""
        if self.signs is None:
            return fitted
        signs = self.signs[:, None]
        errors = None if fitted.errors is None else fitted.errors * signs
        return fitted._replace(residuals=fitted.residuals * signs, products=fitted.products * signs, errors=errors)

    def finished(self, test: Test) -> Test:
        """From the test of a `turned` fit: t with its margin, and the effect with its own sign again."""
        if self.margins is not None:
            xp = namespace(test.statistic)
            margins = xp.asarray(self.margins, test.statistic.dtype)
            shifted = (test.effect + margins) / xp.where(test.testable, test.se, 1)
            test = test._replace(statistic=shifted, testable=test.testable & (margins >= 0) & (margins < np.inf))
        return test if self.signs is None else test._replace(effect=test.effect * self.signs)

    def _which_is_better(self) -> str:
        if self.signs is None or (self.signs < 0).all():
            return f"where {'higher' if self.signs is None else 'lower'} is better"
        return f"where lower is better in {counted(int((self.signs < 0).sum()), 'feature')} and higher in the rest"

    def _margin(self) -> str:
        if checks.is_traced(self.margins) or np.ptp(margins := np.asarray(self.margins)):
            return "each feature's margin"
        return f"a margin of {margins[0]:g}"

    def in_words(self, design: Design, contrasts: list[Contrast] | None) -> str:
        """What a large t stands for."""
        if self.is_plain:
            return "each contrast's first group above its second" if contrasts else design.direction
        if design.labels is None:
            pairs = [("a mean" if design.predictor is None else f"a slope on {design.predictor.name}", "0")]
        else:
            pairs = [(repr(design.labels[a]), repr(design.labels[b])) for a, b in contrasts or [Contrast(1, 0)]]
        if self.margins is not None:
            claims = " and ".join(f"{arm} not inferior to {control}" for arm, control in pairs)
            return f"{claims} by {self._margin()}, {self._which_is_better()}"
        if self.signs is not None and (self.signs < 0).all():
            return " and ".join(f"{arm} below {control}" for arm, control in pairs)
        return f"{' and '.join(f'{arm} better than {control}' for arm, control in pairs)}, {self._which_is_better()}"
