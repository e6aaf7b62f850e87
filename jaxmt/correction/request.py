"""The static part of a call to `correct`, checked."""

from dataclasses import replace
from typing import NamedTuple

from jaxmt._host import checks
from jaxmt.core.rates import Rate
from jaxmt.core.scales import Scale, find_scale
from jaxmt.core.validity import valid_constants
from jaxmt.methods import METHODS, Method
from jaxmt.methods.choice import Choice, ProcedureLike, choose_method


class Request(NamedTuple):
    name: str
    method: Method
    rate: Rate
    assumes: str | None
    n: int | None  # None: each family's number of values
    scale: Scale


def check_takes_weights(choice: Choice) -> None:
    if choice.procedure is not None:
        raise ValueError("a Procedure's constants were fixed without weights; give a method's name with weights")
    if choice.method.weighted is None:
        others = ", ".join(each.name for each in METHODS.values() if each.weighted and each.name.count("-") < 2)
        raise ValueError(f"{choice.method.name} takes no weights; those that do are {others}, fdp-* and kfwer-*")


def checked_request(given: ProcedureLike, gamma: float, k: int, n: int | None, scale: str, weighted: bool) -> Request:
    if checks.is_traced(n):
        raise ValueError("n cannot be traced; mark it as static, or leave it out and let NaN mark the missing values")
    on_scale, n = find_scale(scale), None if n is None else checks.family_size(n)
    choice = choose_method(given, gamma, k)
    method, rate, procedure, rule = choice
    if rule is not None:
        raise ValueError("method must be a method's name or a jaxmt.Procedure; a Rule gives no adjusted p-values")
    choice.warn_of_idle_rate(gamma, k)
    if weighted:
        check_takes_weights(choice)
    if procedure is None:
        return Request(
            method.name, method, rate, (weighted and method.assumes_with_weights) or method.assumes, n, on_scale
        )
    if n not in (None, procedure.n):
        raise ValueError(f"n = {n} does not match the procedure, which is for n = {procedure.n}")
    if checks.is_traced(procedure.constants):
        raise ValueError(
            "correct checks a procedure's guarantee, so its constants must be concrete; close over the procedure, "
            "or use procedure.reject and procedure.adjust"
        )
    if procedure.assumes is None:
        constants = valid_constants(procedure.constants, rate, procedure.step)
        method = replace(method, constants=lambda family, count: constants[:count])
    return Request(procedure.name or "the procedure", method, rate, procedure.assumes, procedure.n, on_scale)
