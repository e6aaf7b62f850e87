"""`Looks`: the plan of a group-sequential test."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from jaxmt._host import checks, containers, display
from jaxmt._host.duck_typing import ndim_of
from jaxmt._host.sealed_json import SealedFormat
from jaxmt._host.text import aligned, counted
from jaxmt._jax.arrays import namespace, special_functions
from jaxmt._jax.context import context_for
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.types import Array, Data, Sides, Values
from jaxmt.core.scales import SCALES
from jaxmt.graphs.arguments import Names, as_numbers, has_default_names, labels_along, matched
from jaxmt.sequential import arguments, description
from jaxmt.sequential.boundaries import MOST_NODES, nodes_needed
from jaxmt.sequential.designs import Designs
from jaxmt.sequential.spending import SPENDING, SpendingName
from jaxmt.sequential.tables import SequentialTable

LOOKS_ASSUME = (
    "that each look adds independent observations to normal statistics, and that neither the family nor the timing "
    "of the looks depends on the effects seen"
)
MOST_DISTINCT_LOOKS = 10_000  # over all designs; each takes some milliseconds and 16 KiB
_MOST_SOLVED = 100 * MOST_DISTINCT_LOOKS
_FORMAT, _MAX_BYTES = SealedFormat("jaxmt-looks", 1, "a saved jaxmt.Looks"), 2**30


@pytree("information", "times", "parameter")
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Looks:
    """The planned looks at accumulating data, and how α is spent over them.

    Give it as `looks` to `correct`, `simulate`, `sweep`, `plan`, `graph_power` or `optimize`. Fix it before the first
    look; after that, only the information and the times of looks to come may change. It is a pytree of its arrays.

    Attributes:
        information: a count of equal looks; or that at each look, as (K,) or (n, K), with NaN where a hypothesis is not
            tested. It gives the correlations between the looks, and is never rescaled.
        spending: "obrien-fleming", which saves α for the end; "pocock", which spends it early; "hwang-shih-decani" or
            "power". It may be a list, with one for each hypothesis.
        parameter: γ of "hwang-shih-decani" or ρ of "power"; one number, or one for each hypothesis.
        sides: 1 or 2, as the p-values are. It has no default, since a wrong guess would inflate the error.
        times: the spending time of each look, where 1 spends all of α; by default the information, up to 1.
        names: those of the hypotheses; by default the labels of the information's rows, or None.

    Raises:
        ValueError: if the information does not rise by at least 1% from look to look, or there are over 100 looks.

    Examples:
        >>> import jaxmt
        >>> looks = jaxmt.Looks([0.5, 0.75, 1], sides=1)
        >>> looks.levels(0.025).round(4)
        array([0.0015, 0.0092, 0.022 ])
        >>> looks.sequential([0.02, 0.004]).round(4)
        array([0.1  , 0.013])

    References:
        Lan and DeMets (1983), Discrete sequential boundaries for clinical trials, Biometrika 70:659.

        Liu and Anderson (2008), On adaptive extensions of group sequential trials for clinical investigations, Journal
        of the American Statistical Association 103:1621.

        Maurer and Bretz (2013), Multiple testing in group sequential trials using graphical approaches, Statistics in
        Biopharmaceutical Research 5:311.
    """

    information: Array
    spending: SpendingName | tuple[SpendingName, ...]
    parameter: Array | None
    sides: int
    times: Array
    names: tuple[str, ...] | None

    def __init__(
        self,
        information: int | Data,
        spending: SpendingName | Sequence[SpendingName] = "obrien-fleming",
        parameter: float | Data | None = None,
        *,
        sides: Sides,
        times: Data | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        checks.one_of(sides, "sides", (1, 2))
        names, amounts = arguments.names_of(names, information, times), arguments.information_of(information)
        amounts = arguments.in_order_of(names, information, amounts, "information") if amounts.ndim == 2 else amounts
        arrays = {
            "information": amounts,
            "times": arguments.times_of(times, amounts, information, names),
            "parameter": arguments.parameter_of(parameter, names),
        }
        for name, array in arrays.items():
            if isinstance(array, np.ndarray):
                arrays[name] = own = array.copy()
                own.flags.writeable = False
        vars(self).update(arrays, spending=arguments.spending_of(spending, names), sides=int(sides), names=names)
        self._check(has_own_times=times is not None)

    @property
    def count(self) -> int:
        """The number of planned looks, K."""
        return int(self.information.shape[-1])

    @property
    def n(self) -> int | None:
        """The number of hypotheses; None if the looks serve any family."""
        return next(iter(self._lengths().values()), None)

    def _lengths(self) -> dict[str, int]:
        """The lengths of the parts that have an entry for each hypothesis."""
        arrays = {"information": (self.information, 2), "times": (self.times, 2), "parameter": (self.parameter, 1)}
        lengths = {name: len(array) for name, (array, ndim) in arrays.items() if np.ndim(array) == ndim}  # type: ignore[arg-type]
        lists = {"spending": self.spending, "names": self.names}
        return lengths | {name: len(each) for name, each in lists.items() if isinstance(each, tuple)}

    @property
    def _is_traced(self) -> bool:
        return checks.is_traced([self.information, self.times, self.parameter])

    def _check(self, *, has_own_times: bool = True) -> None:
        """Check the looks. Those that `jax.tree.map` has made went through no check, so each use checks again."""
        if len(set((lengths := self._lengths()).values())) > 1:
            sizes = " and ".join(f"{name} for {length:,}" for name, length in lengths.items())
            raise ValueError(f"the looks must be for one number of hypotheses, but there are {sizes}")
        designs = self._designs()
        if not checks.is_traced(self.parameter):
            given = np.asarray(np.nan if self.parameter is None else self.parameter, np.float64)
            arguments.check_parameters(designs.spending, np.broadcast_to(given, designs.spending.shape))
        if not self._is_traced:
            information, times = np.asarray(designs.information), np.asarray(designs.times)
            arguments.check_design(information, times, self.names, has_own_times)
            if len(information) * self.count > MOST_DISTINCT_LOOKS:
                _check_distinct_looks(designs.distinct()[0].size, self.count)

    def _designs(self) -> Designs:
        """The designs, with one row if all hypotheses share it, and else one for each.

        In float64, unless anything is traced.
        """
        given = self.information, self.times, np.nan if self.parameter is None else self.parameter
        xp = namespace(next(filter(checks.is_traced, given), None))
        dtype = np.float64 if xp is np else xp.result_type(*filter(checks.is_traced, given), np.float32)
        information, times, parameter = (xp.asarray(each, dtype) for each in given)
        places = {name: place for place, name in enumerate(SPENDING)}
        names = [self.spending] if isinstance(self.spending, str) else self.spending
        rows = max((length for part, length in self._lengths().items() if part != "names"), default=1)
        return Designs(
            xp.broadcast_to(information, (rows, self.count)),
            xp.broadcast_to(times, (rows, self.count)),
            xp.broadcast_to(parameter, (rows,))[:, None],
            np.broadcast_to([places[name] for name in names], (rows,)),
            self._nodes(),
        )

    def _nodes(self) -> int:
        if checks.is_traced(self.information):
            return MOST_NODES
        information = np.asarray(self.information, np.float64)
        before = arguments.latest_before(information, ~np.isnan(information))
        gains = information[before > 0] / before[before > 0]
        return nodes_needed(max(np.fmin.reduce(gains, initial=2), 1.001))

    def _is_valid(self) -> Array | bool:
        """Whether concrete looks with these values would pass their checks."""
        if not self._is_traced:
            return True
        information, times, parameter, spending, _ = self._designs()
        xp, functions = namespace(information), [list(SPENDING.values())[place] for place in spending]
        is_in_range = (parameter[:, 0] > np.array([each.least_parameter for each in functions])) & xp.isfinite(
            parameter[:, 0]
        )
        is_broken = xp.stack(list(arguments.faults_of(information, times).values())).any()
        return ~is_broken & (is_in_range | np.array([each.parameter is None for each in functions])).all()

    def _in_order_of(self, names: Names | None, what: str) -> Looks:
        """The looks with their rows in the order of these names, if both have names that someone chose."""
        if names is None or self.names is None or (has_default_names(names) and set(names) != set(self.names)):
            return self
        order, parts = np.array(matched(names, self.names, what, "the looks")), vars(self)
        return replace_unchecked(
            self,
            **{
                name: tuple(parts[name][at] for at in order) if isinstance(parts[name], tuple) else parts[name][order]
                for name in self._lengths()
            },
        )

    def _check_size(self, n: int, what: str) -> None:
        if self.n not in (None, n):
            raise ValueError(
                f"the looks are for {counted(self.n or 0, 'hypothesis', 'hypotheses')}, but {what} has {n:,}; the "
                "family must be the same at every look"
            )

    def _table(self) -> SequentialTable:
        return SequentialTable.of(self._designs(), self.sides)

    def bounds(self, alpha: float | Data) -> Values:
        """Compute the critical z at each look. It runs under `jit`, `vmap` and `grad`.

        Args:
            alpha: the level of a hypothesis over all its looks; one number, or one for each, as a graph shares it out.

        Returns:
            The bounds on z, or with two sides on its absolute value, as (K,) or (n, K); inf where nothing is tested.

        Raises:
            ValueError: if `alpha` is outside [0, 1), or is for another number of hypotheses.
        """
        self._check()
        level = arguments.in_order_of(self.names, alpha, as_numbers(alpha, "alpha"), "alpha")
        if level.ndim > 1:
            raise ValueError(f"alpha must be one number, or one for each hypothesis, got shape {level.shape}")
        if level.ndim:
            self._check_size(len(level), "alpha")
        if not checks.is_traced(level) and (bad := level[~((level >= 0) & (level < 1))]).size:
            raise ValueError(f"alpha must be at least 0 and below 1, got {bad[0]}")
        rows = len(level) if level.ndim else self.n
        with context_for(traced := self._is_traced or checks.is_traced(level)):
            designs = self._designs()
            if len(designs.spending) == 1 and level.ndim:
                designs = designs.only(np.zeros(len(level), int))
            found = (self._traced_bounds if traced else self._concrete_bounds)(designs, level)
            return cast(Values, found[0] if rows is None else found[np.arange(rows) % len(found)])

    def _concrete_bounds(self, designs: Designs, alpha: Array) -> Array:
        alpha = np.broadcast_to(alpha, designs.spending.shape)
        firsts, kinds = designs.distinct(alpha)
        if firsts.size * self.count > _MOST_SOLVED:
            raise ValueError(f"bounds are solved for at most {_MOST_SOLVED // self.count:,} distinct levels at once")
        return _bounds(designs.only(firsts), alpha[firsts] / self.sides)[kinds]

    def _traced_bounds(self, designs: Designs, alpha: Array) -> Array:
        like = alpha if checks.is_traced(alpha) else designs.times
        xp = namespace(like)
        alpha = xp.broadcast_to(xp.asarray(alpha, like.dtype), designs.spending.shape)
        is_valid = self._is_valid() & (alpha >= 0) & (alpha < 1)
        return xp.where(is_valid[:, None], _bounds(designs, alpha / self.sides), np.nan)

    def levels(self, alpha: float | Data) -> Values:
        """Compute the nominal level at each look: the p-value at or below which it rejects.

        Args:
            alpha: as for `bounds`.

        Returns:
            The levels, as (K,) or (n, K); 0 where nothing is tested.
        """
        bounds = self.bounds(alpha)
        xp, is_untested = namespace(bounds), bounds == np.inf
        tail = special_functions(bounds).ndtr(-xp.where(is_untested, 0, bounds))
        return cast(Values, xp.where(is_untested, 0, self.sides * tail))

    def _matched_to(self, p: Data, shape: tuple[int, ...]) -> Looks:
        """The looks in the order of the p-values, whose shape it checks."""
        self._check()
        if not shape or not 1 <= shape[-1] <= self.count:
            raise ValueError(
                f"p must have the looks so far along its last axis, from 1 to the {self.count} that were planned; got "
                f"shape {shape}"
            )
        if len(shape) == 1 and self.n is not None and self.n > 1:
            raise ValueError(f"p must have a row for each of the {self.n:,} hypotheses, as (n, k); got shape {shape}")
        looks = self._in_order_of(labels_along(p, len(shape) - 2), "p") if len(shape) > 1 and self.names else self
        looks._check_size((1, *shape)[-2], "p")
        return looks

    def _at_skipped_looks(self, p: Array) -> Array:
        """Which p-values stand where nothing is tested."""
        is_skipped = namespace(self.information).isnan(self.information)[..., : p.shape[-1]]
        return ~namespace(p).isnan(p) & is_skipped.reshape(*[1] * (p.ndim - is_skipped.ndim), *is_skipped.shape)

    def _concrete_sequential(self, p: np.ndarray) -> np.ndarray:
        if np.isnan(self.information).any() and (is_misplaced := self._at_skipped_looks(p)).any():
            _, row, look = np.argwhere(is_misplaced)[0]
            raise ValueError(
                f"{repr(self.names[row]) if self.names else f'row {row}'} has a p-value at look {look + 1}, which it "
                "was planned to skip, so it is not tested there; give NaN, and its earlier evidence carries over"
            )
        return self._table().of_rows(p)

    def _traced_sequential(self, p: Values) -> Array:
        xp = namespace(p)
        is_invalid = (SCALES["p"].outside(p) | self._at_skipped_looks(p)).any(axis=-1, keepdims=True)
        by_look = xp.moveaxis(xp.where(p < 1, p, 1), -1, 0)
        log_p = xp.where(by_look > 0, xp.log(xp.where(by_look > 0, by_look, 1)), -np.inf)
        found = xp.moveaxis(self._table().sequential(by_look, log_p), 0, -1)
        return xp.where(~is_invalid & self._is_valid(), found, np.nan)

    def sequential(self, p: Data) -> Values:
        """Compute sequential p-values: at each look, the least α at which it or an earlier one rejects.

        Each is a valid p-value at whichever look one stops. It runs under `jit`, `vmap` and `grad`.

        Args:
            p: the p-values of all data so far, at the first k looks, as (..., k) or (..., n, k). NaN counts as 1.

        Returns:
            The sequential p-values, in the shape and with the labels of `p`. They never rise from look to look.

        Raises:
            ValueError: if a p-value is invalid, stands at a look that its hypothesis skips, or is past the last look.
        """
        values = as_numbers(p, "p-values")
        looks, in_families = self._matched_to(p, values.shape), (-1, *(1, *values.shape)[-2:])
        if not checks.is_traced(values):
            values = SCALES["p"].check(np.asarray(values))
        if not values.size:
            return cast(Values, values)
        with context_for(traced := self._is_traced or checks.is_traced(values)):
            if traced:
                xp = namespace(values if checks.is_traced(values) else looks._designs().times)
                return cast(
                    Values, looks._traced_sequential(xp.asarray(values).reshape(in_families)).reshape(values.shape)
                )
        found = looks._concrete_sequential(np.reshape(values, in_families)).reshape(values.shape)
        return cast(Values, found if np.ma.isMaskedArray(p) else containers.like(p, found))

    def _plain_fields(self) -> dict[str, object]:
        """The fields, as JSON can hold them."""

        def plain(array: Array | None) -> object:
            numbers = np.asarray(np.nan if array is None else array, np.float64)
            return np.where(np.isnan(numbers), np.array(None), numbers).tolist()

        arrays = {name: plain(vars(self)[name]) for name in ("information", "times", "parameter")}
        return {"names": self.names, "sides": self.sides, "spending": self.spending} | arrays

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write them as versioned JSON with a checksum, so that they can be fixed in a protocol.

        Args:
            path: the file. An existing one stays whole if this fails.

        Raises:
            ValueError: if the looks are invalid or traced.
        """
        if self._is_traced:
            raise ValueError("only concrete looks can be saved; call this outside jit, vmap and grad")
        self._check()
        _FORMAT.write(path, self._plain_fields())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Looks:
        """Read saved looks, and check them again.

        Args:
            path: a file from `save`.

        Returns:
            The looks.

        Raises:
            ValueError: if the file holds no looks, was altered, or comes from a newer release.
        """
        names = "information", "spending", "parameter", "sides", "times", "names"
        return _FORMAT.read(path, lambda fields: cls(**{name: fields[name] for name in names}), _MAX_BYTES)

    @property
    def _has_values(self) -> bool:
        """Whether it holds one plan's values, and not tracers, placeholders or a stack."""
        are_arrays = all(ndim_of(each, 0) in (1, 2) for each in (self.information, self.times))
        return are_arrays and not self._is_traced and len(set(self._lengths().values())) <= 1

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Looks) and self._has_values and other._has_values):
            return self is other
        return json.dumps(self._plain_fields()) == json.dumps(other._plain_fields())

    def __hash__(self) -> int:
        return hash((self.names, self.sides, self.spending))

    def __repr__(self) -> str:
        if not self._has_values:
            return f"Looks({self.information!r}, {self.spending!r}, sides={self.sides})"
        designs = self._designs()
        hidden = len(designs.spending) - description.MOST_SHOWN
        lines = description.statement(designs, self.n, self.sides), aligned(description.table(designs, self.names))
        return "\n".join([*lines, f"and {hidden:,} more"] if hidden > 0 else lines)

    def _repr_html_(self) -> str:
        if not self._has_values:
            return display.page(repr(self))
        header, *rows = description.table(designs := self._designs(), self.names)
        return display.page(description.statement(designs, self.n, self.sides), header, rows, len(designs.spending))


def _check_distinct_looks(designs: int, looks: int) -> None:
    if designs * looks > MOST_DISTINCT_LOOKS:
        raise ValueError(
            f"with {looks} looks, the limit is {MOST_DISTINCT_LOOKS // looks:,} distinct designs, but the hypotheses "
            f"have {designs:,}. Give the information as rounded fractions, so that they share their designs"
        )


def _bounds(designs: Designs, alpha: Array) -> Array:
    """The bounds at a one-sided level for each design, which may be 0."""
    xp, has_alpha = namespace(alpha), (alpha > 0)[:, None]
    return xp.where(has_alpha, designs.bounds(xp.log(xp.where(has_alpha, alpha[:, None], 0.1)))[:, 0], np.inf)


def check_looks(looks: object) -> None:
    if not isinstance(looks, Looks):
        raise ValueError(f"looks must be a jaxmt.Looks, such as jaxmt.Looks(3, sides=2), got {looks!r}")
    looks._check()
