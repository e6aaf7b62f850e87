"""From a `MethodLike` to a method, for every caller. Only a `Procedure` and a `Rule` need JAX."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

from jaxmt._host import checks
from jaxmt._host.runtime import warn
from jaxmt._jax.types import on_first_use
from jaxmt.core.rates import FDP, FDR, FWER, Rate
from jaxmt.core.scales import SCALES, Scale
from jaxmt.core.validity import valid_constants
from jaxmt.graphs.graph import Graph
from jaxmt.methods.family import Setting
from jaxmt.methods.gatekeeping import Gatekeeping
from jaxmt.methods.graphical import as_method
from jaxmt.methods.kinds import NO_CLAIM, ByUsersRule, Method, Stepwise, Tabulated
from jaxmt.methods.registry import MethodName, find_method, procedure

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure
    from jaxmt.core.rule import Rule
else:
    Procedure, Rule = on_first_use("Procedure"), on_first_use("Rule")

ProcedureLike: TypeAlias = MethodName | Procedure
"""A method's name, or a `Procedure`."""

MethodLike: TypeAlias = MethodName | Procedure | Graph | Gatekeeping | Rule
"""A method's name, a `Procedure`, a `Graph`, `Gatekeeping` or a `Rule`."""

DEFAULT_GAMMA, DEFAULT_K = 0.05, 1
ANY_RULE = ByUsersRule("rule", "FWER", "down", "")


class Choice(NamedTuple):
    """The method that a call runs, with its error rate and its assumptions."""

    name: str
    rate: Rate
    assumes: str | None
    method: Method
    own: Any = None  # the user's own object, if it was no name
    n: int | None = None  # if it is for one n only, or the call gave n
    scale: Scale = SCALES["p"]

    @property
    def setting(self) -> Setting:
        return Setting(self.rate, self.scale, self.n)

    @property
    def is_rule(self) -> bool:
        return isinstance(self.method, ByUsersRule)

    @property
    def has_guarantee(self) -> bool:
        """Whether it guarantees its rate.

        A rule has none, nor has "none", nor have constants that claim any dependence and fail the criterion.
        """
        if isinstance(self.method, Tabulated) and self.assumes is None:
            try:
                valid_constants(self.method.table, self.rate, self.method.step)
            except ValueError:
                return False
        return not self.is_rule and self.assumes != NO_CLAIM

    def check_size(self, n: int, of: str = "the model") -> None:
        if self.n not in (None, n):
            raise ValueError(f"{self.name} is for n = {self.n}, but {of} has n = {n}")

    def as_procedure(self, n: int, caller: str) -> "Procedure":
        """Convert to a `Procedure`, for a caller that needs thresholds of the form α · c."""
        if not isinstance(self.method, Stepwise):
            raise ValueError(
                f"{caller} needs thresholds of the form alpha * c, which {self.name} lacks; see jaxmt.simulate"
            )
        self.check_size(n)
        if self.own is not None:
            return cast("Procedure", self.own)
        gamma, k = (0, 1) if isinstance(self.rate, FDR) else (cast(float, self.rate.gamma), self.rate.k)
        return procedure(cast(MethodName, self.name), n, gamma=gamma, k=k)

    def warn_of_idle_rate(self, gamma: Any, k: Any) -> None:
        """Warn of a `gamma` or `k` that has no effect, since the method brings its own rate.

        A default counts as not given.
        """
        if self.own is None:
            return
        asked, kind = FDP(gamma, k), type(self.own).__name__
        for name, value, default in (("gamma", float(asked.gamma), DEFAULT_GAMMA), ("k", asked.k, DEFAULT_K)):
            if value not in (default, float(getattr(self.rate, name, default))):
                warn(
                    f"{name} = {value:g} has no effect on a {kind}, which brings its own rate, {self.rate}", UserWarning
                )


def choose_method(given: MethodLike, gamma: float | None = None, k: int | None = None) -> Choice:
    if isinstance(given, str):
        if checks.is_traced([gamma, k]):
            raise ValueError("gamma and k fix a method's constants, so they cannot be traced; mark them as static")
        method = find_method(given)
        rate = method.rate(DEFAULT_GAMMA if gamma is None else gamma, DEFAULT_K if k is None else k)
        return Choice(method.name, rate, method.assumes, method)
    if isinstance(given, Graph):
        return Choice(given.title or "graph", FWER(), given.assumes, as_method(given), given, given.n)
    if isinstance(given, Gatekeeping):
        return Choice(given.title, FWER(), given.assumes, given._as_method(), given, given.n)
    from jaxmt.core.procedure import Procedure, check_own_reject
    from jaxmt.core.rule import Rule

    if isinstance(given, Rule):
        return Choice(given.label, given.rate, "what the rule assumes", ANY_RULE, given)
    if not isinstance(given, Procedure):
        hint = "; wrap a function as jaxmt.Rule(function, rate)" if callable(given) else ""
        raise ValueError(
            f"expected a method's name, a jaxmt.Procedure or a jaxmt.Rule, or a jaxmt.Graph, got {given!r}{hint}"
        )
    check_own_reject(given)
    return Choice(given.label, given.rate, given.assumes, Tabulated.of(given.constants, given.step), given, given.n)
