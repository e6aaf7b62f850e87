"""The parts of `Looks` as users give them, checked."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxmt._host import alignment, checks
from jaxmt._host.duck_typing import ndim_of
from jaxmt._host.runtime import warn
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, Data
from jaxmt.graphs.arguments import Names, as_names, as_numbers, labels_along, matched, refuse_repeats
from jaxmt.sequential.boundaries import LEAST_GAIN
from jaxmt.sequential.spending import SPENDING

MOST_LOOKS = 100  # equal ones past this would be under 1% apart
_ROUNDING = 1e-6  # 0.505 / 0.5 is a gain of 1%, also in float32


def _check_count(count: int) -> None:
    if not 1 <= count <= MOST_LOOKS:
        raise ValueError(f"there must be from 1 to at most {MOST_LOOKS} looks, got {count:,}")


def by_look(values: Data, what: str) -> Array:
    """Convert values for the looks, as (K,) or (n, K)."""
    array = as_numbers(values, what)
    if array.ndim not in (1, 2) or not len(array):
        raise ValueError(f"{what} must have an entry for each look, as (K,) or (n, K), got shape {array.shape}")
    _check_count(array.shape[-1])
    return array


def information_of(given: int | Data) -> Array:
    """The information at each look. A count stands for so many equal looks."""
    if isinstance(given, Iterable) and ndim_of(given) > 0:
        return by_look(given, "information")
    _check_count(count := checks.whole_number(given, "a count of looks", 1))
    return np.arange(1, count + 1) / count


def names_of(names: Iterable[str] | None, *labelled: object) -> Names | None:
    """The hypotheses' names, by default the labels of the first table that has some."""
    if isinstance(names, set | frozenset):
        raise ValueError("names must have an order; give a list, and not a set")
    tables = (each for each in labelled if ndim_of(each, 0) == 2)
    found = next(filter(None, (labels_along(each, 0) for each in tables)), None) if names is None else as_names(names)
    refuse_repeats(found or (), "names")
    return found


def in_order_of(names: Names | None, given: object, values: Array, what: str) -> Array:
    """Put rows in the order of the names.

    `values` has a row for each hypothesis, and came from `given`, which may have labels.
    """
    if names is None or (labels := labels_along(given, 0)) is None:
        return values
    return values[np.argsort(matched(labels, names, what, "the looks"))]


def spending_of(given: str | Sequence[str], names: Names | None) -> str | tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        checks.one_of(given, "spending", tuple(SPENDING))
        return given
    for each in dict.fromkeys(map(str, given)):
        checks.one_of(each, "spending", tuple(SPENDING))
    return tuple(in_order_of(names, given, np.array(list(map(str, given))), "spending").tolist())


def parameter_of(given: Data | None, names: Names | None) -> Array | None:
    if given is None:
        return None
    if (values := as_numbers(given, "parameter")).ndim > 1:
        raise ValueError(f"parameter must be one number, or one for each hypothesis, got shape {values.shape}")
    return in_order_of(names, given, values, "parameter")


def times_of(given: Data | None, information: Array, like: object, names: Names | None) -> Array:
    """The spending times. `like` is the information as it was given."""
    if given is None:
        return namespace(information).where(information >= 1, 1.0, information)
    times = by_look(given if names else alignment.aligned_with(like, given, "times", "information"), "times")
    if times.shape[-1] != information.shape[-1]:
        raise ValueError(f"times must have an entry for each of the {information.shape[-1]} looks, got {times.shape}")
    return in_order_of(names, given, times, "times") if times.ndim == 2 else times


def latest_before(values: Array, is_tested: Array) -> Array:
    """For each look, the value at the last tested look before it, or 0."""
    xp, latest = namespace(values), [namespace(values).zeros_like(values[..., 0])]
    for look in range(values.shape[-1] - 1):
        latest.append(xp.where(is_tested[..., look], values[..., look], latest[-1]))
    return xp.stack(latest, axis=-1)


def faults_of(information: Array, times: Array) -> dict[str, Array]:
    """For each rule, where it is broken. The arrays are (row, look). A traced call asks this too."""
    xp = namespace(information)
    is_tested = ~xp.isnan(information)
    before, time_before = latest_before(information, is_tested), latest_before(times, is_tested)
    return {
        "information must be positive and finite": (information <= 0) | xp.isinf(information),
        "information must rise from look to look, since it counts all data so far": information <= before,
        f"information must rise by at least {LEAST_GAIN:.0%} from look to look, or the bounds lose their accuracy; "
        "drop the earlier of two close looks": information < before * (1 + LEAST_GAIN - _ROUNDING),
        "times must be finite and not negative, wherever there is information": is_tested
        & ~((times >= 0) & (times < np.inf)),
        "times must not fall from look to look": is_tested & (times < time_before),
        "each hypothesis needs a look at which it is tested, with a time above 0": xp.broadcast_to(
            ~(is_tested & (times > 0)).any(axis=-1, keepdims=True), information.shape
        ),
    }


def check_design(information: np.ndarray, times: np.ndarray, names: Names | None, has_own_times: bool) -> None:
    def place(marks: Array) -> str:
        row, look = np.argwhere(marks)[0]
        whose = "" if len(marks) == 1 else f" of {names[row]!r}" if names else f" in row {row}"
        return f"look {look + 1}{whose} has information {information[row, look]:g} and time {times[row, look]:g}"

    for rule, is_broken in faults_of(information, times).items():
        if is_broken.any():
            raise ValueError(f"{rule}, but {place(is_broken)}")
    if has_own_times:
        return
    is_tested = ~np.isnan(information)
    is_idle = is_tested & (latest_before(times, is_tested) >= 1)
    if (is_second := is_idle & (is_tested.cumsum(axis=1) == 2)).any():
        raise ValueError(
            f"the first look would spend all of alpha, and {place(is_second)}. Information is never rescaled: give it "
            "as a fraction of the planned total, or for counts of events give those fractions as times"
        )
    if is_idle.any():
        warn(f"{place(is_idle)}, but all of alpha is spent before it, so it can reject nothing; give times")


def check_parameters(spending: np.ndarray, parameter: np.ndarray) -> None:
    """Check the spending functions' parameters. `spending` has each row's place in `SPENDING`."""
    for place, (name, function) in enumerate(SPENDING.items()):
        own = parameter[spending == place]
        if function.parameter and (bad := own[~((own > function.least_parameter) & (own < np.inf))]).size:
            kind = "finite" if function.least_parameter < 0 else "positive"
            got = "none" if np.isnan(bad[0]) else f"{bad[0]:g}"
            raise ValueError(f"{name!r} spending needs a {kind} parameter, its {function.parameter}; got {got}")
    if not np.isnan(parameter).all() and not any(list(SPENDING.values())[at].parameter for at in np.unique(spending)):
        raise ValueError("only 'hwang-shih-decani' and 'power' spending take a parameter; leave it out")
