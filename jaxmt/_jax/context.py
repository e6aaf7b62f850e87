"""The settings under which jaxmt runs its own programs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from jaxmt._jax.fork import require_jax


@contextmanager
def own_jax_context(*, x64: bool | None = None) -> Iterator[None]:
    """Step out of any trace, mesh and debugging switch of the caller's, and by default keep their precision.

    Switching precision is unsafe inside a trace, and for a NumPy array that a live jitted function has closed over.
    So arrays that come from the caller are copied before they enter a context with an `x64` of its own.
    """
    require_jax()
    import jax

    from jaxmt._jax.versions import enable_x64, no_mesh, x64_enabled

    with (
        jax.core.eval_context(),
        no_mesh(),
        enable_x64(x64_enabled() if x64 is None else x64),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def context_for(traced: bool) -> AbstractContextManager[None]:
    """The JAX context for a call: the caller's own if it is traced, and none if it is concrete."""
    if not traced:
        return nullcontext()
    from jaxmt._jax.sharding import in_callers_program

    return in_callers_program()
