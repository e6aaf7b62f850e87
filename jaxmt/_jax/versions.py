"""Every name that differs between JAX 0.7.2 and the newest, and all that leans on JAX's insides."""

import importlib
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jax import lax

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

T = TypeVar("T")
_VMAP_OVER_A_MESH = re.compile(r"should be of type `Manual`|is not found in mesh: \(\)")


def setting(name: str) -> Any:
    """The value of one of JAX's settings in this thread."""
    return getattr(jax.config, name)


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def enable_x64(enabled: bool) -> AbstractContextManager[object]:
    home: Any = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


@contextmanager
def no_mesh() -> Iterator[None]:
    """Leave the mesh that the caller has set."""
    try:
        context = jax.set_mesh(None)
    except ValueError:  # an old JAX takes no None, so its two settings are cleared by hand
        from jax._src import config, mesh

        settings = config.abstract_mesh_context_manager, config.device_context
        empty = mesh.empty_abstract_mesh, mesh.empty_concrete_mesh
        before = [setting.swap_local(value) for setting, value in zip(settings, empty, strict=True)]
        try:
            yield
        finally:
            for setting, value in zip(settings, before, strict=True):
                setting.set_local(value)
    else:
        with context:
            yield


def varying_axes(x: object) -> frozenset[str]:
    """The mesh axes over which `x` varies inside shard_map."""
    abstract: Any = jax.typeof(x)
    return abstract.mat.varying if hasattr(abstract, "mat") else abstract.vma


def _mark_varying(x: jax.Array, axes: tuple[str, ...]) -> jax.Array:
    return lax.pcast(x, axes, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"](x, axes)


def varying_over(tree: T, axes: frozenset[str]) -> T:
    def cast(leaf: jax.Array) -> jax.Array:
        lacking = axes - varying_axes(leaf)
        return _mark_varying(leaf, tuple(lacking)) if lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def varying_like(tree: T, like: object) -> T:
    """Mark a tree as varying over the mesh axes of `like`.

    Inside shard_map, a loop's carry and a branch's result must vary over the same mesh axes from the start.
    """
    return varying_over(tree, frozenset().union(*map(varying_axes, jax.tree.leaves(like))))


@cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> dict[str, object]:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        others = tuple(option for option in options if option[0] not in str(error))
        if len(others) == len(options):
            raise
        return _accepted(others)
    return dict(options)


def known_options(options: Mapping[str, object]) -> dict[str, Any]:
    """Keep the compiler options that this XLA knows.

    One unknown compiler option makes XLA reject all that came with it, so it is dropped alone.
    """
    return _accepted(tuple(options.items())).copy()


def forward_parameters(equation: "JaxprEqn") -> list[tuple[str, object]]:
    """An equation's parameters, without the rules for derivatives and batches: those are new objects in every trace."""
    if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return [(name, value) for name, value in equation.params.items() if name in ("call_jaxpr", "num_consts")]
    if equation.primitive.name == "custom_vmap_call":
        return [("call", equation.params["call"])]
    return sorted(equation.params.items())


def without_constants(closed: "ClosedJaxpr") -> "Jaxpr":
    """The program alone, which takes its constants as its first arguments. A cache of it keeps no array alive."""
    return closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr


def has_started() -> bool:
    """Whether JAX has a back end, and so threads. JAX's own check takes a lock, which a fork may have left held."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


class Label:
    """A name as static data. It tells two trees apart for jit, whose cache must hand back the right one.

    `jax.tree.map` asks the same `==`, and must accept trees whose names differ. So there is one exception: the label
    in the structure that tree.map has just made for its own result gives way, and that result has no name.
    """

    def __init__(self, value: str | None) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Label):
            return False
        if self.value == other.value:
            return True
        in_result = _labels_of_tree_maps_result(sys._getframe(1))
        for label in (self, other):
            if any(label is each for each in in_result):
                label.value = None
                return True
        return False

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return repr(self.value)


def _labels_of_tree_maps_result(caller: FrameType) -> list[Label]:
    """The labels of the tree that `jax.tree.map` is building.

    Empty, unless the caller is tree.map. Before Python 3.12 its list comprehension has a frame of its own.
    """
    frame = caller.f_back if caller.f_code.co_name == "<listcomp>" else caller
    if frame is None or frame.f_code is not jax.tree_util.tree_map.__code__:
        return []
    labels: list[Label] = []
    pending = [frame.f_locals["treedef"]]
    while pending:
        structure = pending.pop()
        pending += structure.children()
        _, static = structure.node_data() or (None, None)
        if isinstance(static, tuple):
            labels += [part for part in static if isinstance(part, Label)]
    return labels


@contextmanager
def explaining_old_limits() -> Iterator[None]:
    """Explain an error of an old JAX.

    An old JAX cannot vmap a loop or a shard_map over an explicit mesh axis, and says so in its own terms.
    """
    try:
        yield
    except ValueError as error:
        if hasattr(lax, "pcast") or not _VMAP_OVER_A_MESH.search(str(error)):
            raise
        raise ValueError(
            f"JAX {jax.__version__} cannot vmap this over an explicit mesh axis; pass the whole batch without vmap, "
            "put the vmap inside jax.shard_map, use automatic axes, or upgrade JAX"
        ) from error
