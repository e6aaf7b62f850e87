"""Checks that a method fits the other arguments of `correct`."""

from dataclasses import replace

from jaxmt._host import checks
from jaxmt._host.options import option
from jaxmt.core.scales import EScale, Scale, find_scale
from jaxmt.core.validity import valid_constants
from jaxmt.methods import METHODS, Method
from jaxmt.methods.choice import Choice
from jaxmt.methods.kinds import Tabulated


def _check_takes_weights(choice: Choice, method: Method) -> None:
    if choice.own is not None:
        raise ValueError("a Procedure's constants were fixed without weights; give a method's name with weights")
    if not method.takes_weights:
        others = ", ".join(each.name for each in METHODS.values() if each.takes_weights and each.name.count("-") < 2)
        raise ValueError(f"{method.name} takes no weights; those that do are {others}, fdp-* and kfwer-*")


def _check_kind_of_evidence(name: str, method: Method, scale: Scale) -> None:
    if method.takes_e_values and not isinstance(scale, EScale):
        raise ValueError(
            f"{name} is for e-values, and not for p-values; if yours are e-values, give {option('scale', 'e')}"
        )
    if isinstance(scale, EScale) and not method.takes_e_values:
        raise ValueError(f"{name} is for p-values; for e-values use 'e-bh' or 'e-bh-closed' (FDR), or 'e-holm' (FWER)")


def fitted_to_the_call(choice: Choice, n: int | None, scale: str, weighted: bool) -> Choice:
    """The choice with the call's n and scale, and with what weights make it assume."""
    if checks.is_traced(n):
        raise ValueError("n cannot be traced; mark it as static, or leave it out and let NaN mark the missing values")
    n = None if n is None else checks.family_size(n)
    method = choice.method
    if choice.is_rule:
        raise ValueError("method must be a method's name or a jaxmt.Procedure; a Rule gives no adjusted p-values")
    if choice.n is not None and n not in (None, choice.n):
        raise ValueError(f"n = {n} does not match the procedure, which is for n = {choice.n}")
    on_scale, assumes = find_scale(scale, or_e_values=True), choice.assumes
    _check_kind_of_evidence(choice.name, method, on_scale)
    if weighted:
        _check_takes_weights(choice, method)
        assumes = method.assumes_with_weights or assumes
    name = (choice.own.name or "the procedure") if isinstance(method, Tabulated) else choice.name
    return choice._replace(name=name, assumes=assumes, scale=on_scale, n=n if choice.n is None else choice.n)


def with_checked_guarantee(choice: Choice) -> Choice:
    """Check that a user's constants meet the criterion, if they claim to hold under any dependence."""
    method = choice.method
    if not isinstance(method, Tabulated):
        return choice
    if checks.is_traced(method.table):
        raise ValueError(
            "correct checks a procedure's guarantee, so its constants must be concrete; close over the procedure, "
            "or use procedure.reject and procedure.adjust"
        )
    if choice.assumes is None:
        return choice._replace(method=replace(method, table=valid_constants(method.table, choice.rate, method.step)))
    return choice._replace(method=replace(method, table=checks.constants(method.table)))
