"""The table of all named methods, and `procedure`, which builds one."""

from __future__ import annotations

import difflib
import time
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from jaxmt import lp
from jaxmt._host import checks
from jaxmt.methods import criterion, discrete, e_values, false_discovery_proportion, false_discovery_rate, familywise
from jaxmt.methods.criterion import check_size, memoised
from jaxmt.methods.family import Budget, Family
from jaxmt.methods.kinds import Method, Stepwise

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure

MethodName: TypeAlias = Literal[
    criterion.Name,
    false_discovery_proportion.Name,
    familywise.Name,
    false_discovery_rate.Name,
    discrete.Name,
    e_values.Name,
]
"""The methods that `jaxmt methods` lists, and their usual names in R and statsmodels."""

_FILES = criterion, false_discovery_proportion, familywise, false_discovery_rate
METHODS: dict[str, Method] = {method.name: method for file in _FILES for method in file.METHODS}
# These need more than p-values, so `METHODS` has only the others.
ALL_METHODS: dict[str, Method] = METHODS | {each.name: each for each in (*discrete.METHODS, *e_values.METHODS)}
DEFAULT_METHOD: MethodName = "fdp-bh-sd-mod"
PAPER_METHODS: tuple[MethodName, ...] = (
    *("fdp-bh-su", "fdp-bh-su-mod", "fdp-rs-su", "fdp-rs-su-mod", "fdr-by-su"),
    *("fdp-bh-sd", "fdp-bh-sd-mod", "fdp-rs-sd", "fdp-rs-sd-mod", "fdr-gr-sd"),
)
COMPARED_METHODS: tuple[MethodName, ...] = (*PAPER_METHODS, "holm", "fdp-free-sd", "fdp-blend-sd")
_ONLY_IN_COMPAT = "fdr-ts", "fdr-2s", "fdr-twostage", "fdr-gbs", "lfdr"
_ELSEWHERE = {
    ("dunnett",): 'a parametric graph, jaxmt.Graph.holm(n, test="parametric", correlation=0.5), or jaxmt.resample',
    ("tukey",): "jaxmt.resample on the raw data, with contrasts",
    ("romano-wolf", "romanowolf", "rwolf", "westfall", "wyoung", "stepm", "minp", "min-p"): (
        "jaxmt.resample on the raw data, or jaxmt.from_draws on your own bootstrap statistics"
    ),
}


def _spelled(name: object) -> str:
    return str(name).lower().replace("_", "-")


_BY_ANY_NAME = ALL_METHODS | {_spelled(alias): method for method in METHODS.values() for alias in method.aliases}


def find_method(name: object, other_names: tuple[str, ...] = ()) -> Method:
    """The method of that name or alias, in any case. `other_names` only widens the suggestion for an unknown one."""
    spelled = _spelled(name)
    if spelled in _BY_ANY_NAME:
        return _BY_ANY_NAME[spelled]
    if spelled.startswith(_ONLY_IN_COMPAT):
        raise ValueError(f"statsmodels' {name!r} is offered by jaxmt.compat.multipletests only")
    if pointer := next((text for names, text in _ELSEWHERE.items() if spelled.replace(" ", "-").startswith(names)), ""):
        raise ValueError(f"{name!r} needs more than p-values: use {pointer}")
    nearest = difflib.get_close_matches(spelled, [*ALL_METHODS, *other_names], n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise ValueError(f"unknown method {name!r}; {hint}`jaxmt methods` lists them all")


def check_takes_p_alone(method: Method) -> None:
    if method.takes_e_values or method.needs_support:
        needs, how = ("e-values", "scale='e'") if method.takes_e_values else ("each test's support", "support=")
        raise ValueError(
            f"{method.name} needs {needs}, and not p-values alone. Give them to jaxmt.correct, with {how}; in a study, "
            "do that in a Rule"
        )


@memoised
def _procedure(method: Stepwise, family: Family) -> Procedure:
    from jaxmt.core.procedure import Procedure

    constants = method.constants(family, family.n) if family.n else np.zeros(0)
    return Procedure(constants, family.rate, method.step, name=method.name, assumes=method.assumes)


def procedure(
    method: MethodName,
    n: int,
    *,
    gamma: float = 0.05,
    k: int = 1,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Procedure:
    """Build a named method for n hypotheses, as a pytree for JAX programs or to save.

    Results are memoised, but a call with a budget is solved afresh.

    Args:
        method: a name from `jaxmt methods`. "hommel", "storey", "bky", "sidak", "holm-sidak" and "guo-romano" have
            no such constants.
        n: the number of hypotheses.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        max_iterations: the LP's budget, as in `improve`.
        max_seconds: its time budget.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        A `Procedure` with float64 constants. Its `rate` and `assumes` state the guarantee.

    Raises:
        ValueError: if the method is unknown or has no constants, or n is past its limit.

    Examples:
        >>> import jaxmt
        >>> jaxmt.procedure("holm", 4).constants.round(2)
        array([0.25, 0.33, 0.5 , 1.  ])

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.
    """
    found = find_method(method)
    n, rate = checks.whole_number(n, "n", 0), found.rate(gamma, k)
    if not isinstance(found, Stepwise):
        raise ValueError(f"{found.name} has no thresholds of the form alpha * c; give its name to jaxmt.correct")
    check_size(found, n)
    max_iterations, max_seconds = lp.check_budget(max_iterations, max_seconds)
    deadline = None if max_seconds is None else time.monotonic() + max_seconds
    return _procedure(found, Family(n, rate, Budget(max_iterations, deadline, progress)))
