"""Running a function of families on whatever mesh the caller's arrays are on."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmt._host import checks
from jaxmt._jax.fork import require_jax
from jaxmt._jax.pytree import detached
from jaxmt._jax.types import PyTree
from jaxmt._jax.versions import explaining_old_limits, varying_like


@contextmanager
def in_callers_program() -> Iterator[None]:
    """The context for JAX work in the caller's own trace, mesh and precision.

    Constants and tables live on the host, so a caller's transfer guard must let them through. Formulas that
    NumPy shares promote as NumPy does.
    """
    require_jax()
    with (
        jax.transfer_guard("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        explaining_old_limits(),
    ):
        yield


def left_to_compiler(x: jax.Array) -> bool:
    """Whether `x` may be split in a way that is hidden here. Only plain array operations then spare it a gather."""
    mesh = jax.typeof(x).sharding.mesh
    return bool(mesh.explicit_axes) or any(mesh.shape[name] > 1 for name in mesh.auto_axes)


def _batched_by_device(function: Callable[..., object]) -> Callable[..., object]:
    """Let each device map its own share under a vmap over an explicit mesh axis. JAX cannot batch every loop there."""
    batched = custom_vmap(function)

    @batched.def_vmap
    def in_shard_map(size: int, is_batched: list[object], *arguments: object) -> tuple[object, object]:
        mapped = jax.vmap(function, jax.tree.map(lambda own: 0 if own else None, tuple(is_batched)))
        pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(is_batched), strict=True)
        sharding = next(jax.typeof(leaf).sharding for leaf, own in pairs if own)
        if axes := frozenset(jax.tree.leaves([*sharding.spec][:1])):
            split = PartitionSpec(sharding.spec[0])
            specs = jax.tree.map(lambda own: split if own else PartitionSpec(), tuple(is_batched))
            mapped = jax.shard_map(mapped, mesh=sharding.mesh, in_specs=specs, out_specs=split, axis_names=axes)
        result = mapped(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    with_derivative = jax.custom_jvp(lambda *arguments: batched(*arguments))
    with_derivative.defjvp(partial(jax.jvp, function))
    return with_derivative


@partial(jax.jit, static_argnames=("function", "axis", "sharding", "static"))
def _along(
    x: PyTree,
    shared: PyTree,
    function: Callable[..., PyTree],
    axis: int,
    sharding: NamedSharding | None,
    static: tuple[Hashable, ...],
) -> object:
    def locally(x: PyTree, shared: PyTree) -> object:
        x, shared = jax.tree.map(jnp.asarray, (x, shared))
        x, shared = varying_like((x, shared), (x, shared))
        found = function(jax.tree.map(lambda each: jnp.moveaxis(each, axis, -1), x), *shared, *static)
        return jax.tree.map(lambda each: jnp.moveaxis(each, -1, axis), found)

    if sharding is None:
        return locally(x, shared)
    # Each device gets whole families, which moves nothing unless the caller split them.
    mesh, spec = sharding.mesh, [*sharding.spec, *[None] * (jax.tree.leaves(x)[0].ndim - len(sharding.spec))]
    spec[axis] = None
    by_family = PartitionSpec(*spec)
    move = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
    x, shared = move((x, shared), (NamedSharding(mesh, by_family), NamedSharding(mesh, PartitionSpec())))
    # In a trace, a mesh axis that x does not show may belong to an outer vmap.
    axes = frozenset(mesh.axis_names if isinstance(mesh, Mesh) else jax.tree.leaves(spec))
    specs: dict[str, Any] = {"in_specs": (by_family, PartitionSpec()), "out_specs": by_family}
    mapped = jax.shard_map(locally, mesh=mesh, axis_names=axes, **specs) if axes else _batched_by_device(locally)
    return move(mapped(x, shared), sharding)


def _known_sharding(x: PyTree, shared: PyTree) -> NamedSharding | None:
    x, *others = jax.tree.leaves(x)
    own, shared = jax.typeof(x).sharding, (others, shared)
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in (x, *jax.tree.leaves(shared)))
    mesh = next((mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if not mesh.empty), None)
    if mesh is None:
        return None
    concrete = None if checks.is_traced(jax.tree.leaves((x, shared))) else getattr(x, "sharding", None)
    if isinstance(concrete, NamedSharding) and len(set(mesh.axis_types)) == 1:
        return NamedSharding(concrete.mesh, concrete.spec)
    return NamedSharding(mesh, own.spec) if mesh.explicit_axes else None


def over_families(function: Callable[..., object], x: PyTree, shared: PyTree, axis: int, *static: Hashable) -> Any:
    """The compiled `function(x, *shared, *static)`, which works along the last axis, in the shape and sharding of x.

    `x` and the result may each be a pytree of arrays of that shape.
    """
    with in_callers_program():
        return _along(x, detached(shared), function, axis, _known_sharding(x, shared), static)
