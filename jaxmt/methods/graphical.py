"""The kind of method that a `Graph` is. It knows which hypothesis is which."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

from jaxmt._host import checks
from jaxmt._jax.arrays import namespace, over_rows
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array
from jaxmt.core.scales import Scale
from jaxmt.graphs import shortcut
from jaxmt.graphs.closure import Closure, closure_of
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.limits import check_limit
from jaxmt.graphs.shares import weight_table
from jaxmt.methods.family import Families, Setting
from jaxmt.methods.kinds import Method

if TYPE_CHECKING:
    import jax

_VALUES_AT_ONCE = 2**18
# It has no name of its own, so that one compilation serves all graphs of a size.
_ANY_GRAPH: dict[str, Any] = {"name": "a graph", "controls": "FWER", "step": "down", "summary": ""}


@pytree("shares", "closure", "valid")
@dataclass(frozen=True, eq=False)
class Graphical(Method):
    shares: Array
    closure: Closure | None  # None for Bonferroni's test, which has a shortcut
    valid: bool | Array

    def is_valid(self) -> Any:
        return self.valid

    def _adjust_rows(self, p: Array, scale: Scale) -> Array:
        if self.closure is not None:
            return self.closure.adjust(p, scale)
        return shortcut.adjust(namespace(p).asarray(self.shares, p.dtype), p, scale)

    def adjust(self, families: Families, setting: Setting) -> Array:
        """Compute adjusted p-values. A missing p-value counts as 1, so its hypothesis keeps its share."""
        xp, n = namespace(families.values), len(self.shares) - 1
        is_missing = xp.isnan(families.values)
        rows = xp.where(is_missing, setting.scale.one, families.values).reshape(-1, n)
        at_once = _VALUES_AT_ONCE // (self.shares if self.closure is None else self.closure.weights).size
        adjusted = over_rows(lambda p: self._adjust_rows(p, setting.scale), rows, at_once=at_once)
        return xp.where(is_missing, xp.nan, adjusted.reshape(is_missing.shape))

    @cached_property
    def _by_level(self) -> dict[float, Method]:
        """A cache by α, since a plan asks at each sample size, and a parametric test's levels take seconds."""
        return {}

    def at_level(self, alpha: float) -> Method:
        closure, other_test = self.closure, " with Simes' test or a parametric one"
        check_limit(f"a study of a graph{other_test if closure else ''}", len(self.shares) - 1)
        if closure is None:
            return GraphAtLevel(levels=alpha * weight_table(self.shares), pooled=None, **_ANY_GRAPH)
        if checks.is_traced([alpha, closure.weights]):  # only the host can find a parametric test's levels
            return (
                self
                if closure.parametric
                else GraphAtLevel(levels=closure.levels(alpha), pooled=closure.pooled, **_ANY_GRAPH)
            )
        if alpha not in self._by_level:
            self._by_level[alpha] = GraphAtLevel(levels=closure.levels(alpha), pooled=closure.pooled, **_ANY_GRAPH)
        return self._by_level[alpha]


@pytree("levels", "pooled")
@dataclass(frozen=True, eq=False)
class GraphAtLevel(Method):
    """For a study: a table of levels for every set of hypotheses, which holds at one α only."""

    levels: Any
    pooled: Any  # as in a `Closure`; None for Bonferroni's test

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array | None") -> "jax.Array":
        from jaxmt.graphs import masks

        levels = self.levels.astype(p.dtype)
        columns = masks.columns_of(p, n := levels.shape[1])
        rejected = masks.cascade(levels, columns) if self.pooled is None else masks.closed(levels, self.pooled, columns)
        return masks.as_flags(rejected, n)

    def adjust(self, families: Families, setting: Setting) -> Array:
        return 1.0 - self.reject(families.values, setting, None)


def _graphical(graph: Graph) -> Graphical:
    closure = closure_of(graph) if graph._groups else None
    is_parametric = closure is not None and bool(closure.parametric)
    return Graphical(
        shares=graph._shares(), closure=closure, valid=graph._is_valid(), needs_one_side=is_parametric, **_ANY_GRAPH
    )


_remembered = lru_cache(maxsize=16)(_graphical)


def as_method(graph: Graph) -> Graphical:
    return (_graphical if graph._is_traced else _remembered)(graph._checked())
