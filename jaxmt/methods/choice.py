"""From a name, a `Procedure` or a `Rule` to a method, for every caller. A name needs no JAX."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from jaxmt._host import checks
from jaxmt._host.runtime import warn
from jaxmt._jax.types import on_first_use
from jaxmt.core.rates import FDP, Rate
from jaxmt.methods.record import Family, Method
from jaxmt.methods.registry import MethodName, find_method, procedure

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure
    from jaxmt.core.rule import Rule
else:
    Procedure, Rule = on_first_use("Procedure"), on_first_use("Rule")

ProcedureLike: TypeAlias = MethodName | Procedure
"""A method's name, or a `Procedure`."""

MethodLike: TypeAlias = MethodName | Procedure | Rule
"""A method's name, a `Procedure` or a `Rule`."""

DEFAULT_GAMMA, DEFAULT_K = 0.05, 1


class Choice(NamedTuple):
    """A method with its error rate, and the user's own object if it came from one."""

    method: Method
    rate: Rate
    procedure: "Procedure | None" = None
    rule: "Rule | None" = None

    def check_size(self, n: int, of: str = "the model") -> None:
        if self.procedure is not None and self.procedure.n != n:
            raise ValueError(f"{self.method.name} is for n = {self.procedure.n}, but {of} has n = {n}")

    def as_procedure(self, n: int, caller: str) -> "Procedure":
        """For a caller that needs thresholds of the form α · c."""
        if self.procedure is not None:
            self.check_size(n)
            return self.procedure
        if not self.method.has_constants:
            name = self.method.name
            raise ValueError(f"{caller} needs thresholds of the form alpha * c, which {name} lacks; see jaxmt.simulate")
        return procedure(
            cast(MethodName, self.method.name), n, gamma=getattr(self.rate, "gamma", 0), k=getattr(self.rate, "k", 1)
        )

    def warn_of_idle_rate(self, gamma: float, k: int) -> None:
        """For callers whose `gamma` and `k` serve a name alone. Their defaults cannot be told from no value."""
        if self.procedure is None and self.rule is None:
            return
        asked, kind = FDP(gamma, k), "Rule" if self.procedure is None else "Procedure"
        for name, value, default in (("gamma", float(asked.gamma), DEFAULT_GAMMA), ("k", asked.k, DEFAULT_K)):
            if value not in (default, float(getattr(self.rate, name, default))):
                warn(f"{name} = {value:g} has no effect on a {kind}, which brings its own rate, {self.rate}")


def choose_method(given: MethodLike, gamma: float | None = None, k: int | None = None) -> Choice:
    if isinstance(given, str):
        if checks.is_traced([gamma, k]):
            raise ValueError("gamma and k fix a method's constants, so they cannot be traced; mark them as static")
        method = find_method(given)
        return Choice(method, method.rate(DEFAULT_GAMMA if gamma is None else gamma, DEFAULT_K if k is None else k))
    from jaxmt.core.procedure import Procedure, check_own_reject
    from jaxmt.core.rule import Rule

    if isinstance(given, Rule):
        return Choice(Method(given.label, str(given.rate), "up", "a user's rule"), given.rate, rule=given)
    if not isinstance(given, Procedure):
        hint = "; wrap a function as jaxmt.Rule(function, rate)" if callable(given) else ""
        raise ValueError(f"expected a method's name, a jaxmt.Procedure or a jaxmt.Rule, got {given!r}{hint}")
    check_own_reject(given)

    def constants(family: Family, count: int) -> np.ndarray:
        return checks.constants(given.constants)[:count]

    facts = given.label, str(given.rate), given.step, "a user's procedure"
    return Choice(Method(*facts, constants=constants, assumes=given.assumes, needs_static_n=True), given.rate, given)
