"""The paper's LP for other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jaxmt
from jaxmt._jax.versions import enable_x64

FOUR_LPS = "fdp-bh-su", "fdp-rs-su", "fdp-bh-sd", "fdp-rs-sd"


def improve(procedure, **options):
    return jaxmt.improve(procedure.constants, procedure.rate, procedure.step, **options)


def explicit(procedure):
    """The objective, and K and b of K ξ ≤ b."""
    n = procedure.n
    with enable_x64(True):
        a = sparse.csr_array(np.asarray(jaxmt.matrix(n, procedure.rate, procedure.step)))
    order = (sparse.eye_array(n) - sparse.eye_array(n, k=1)).tocsr()[:-1]
    return a.sum(axis=0), sparse.vstack([a, order]).tocsr(), np.append(np.ones(n), np.zeros(n - 1))


def highs_call(procedure, seconds=np.inf):
    """HiGHS on the explicit matrix, which is built beforehand and not timed. It gives None if `seconds` run out."""
    objective, matrix, limit = explicit(procedure)
    bounds = [(value, None) for value in procedure.constants]

    def solve():
        found = linprog(-objective, matrix, limit, bounds=bounds, method="highs", options={"time_limit": seconds})
        if found.status == 1:  # a limit was reached
            return None
        if not found.success:
            raise RuntimeError(f"HiGHS failed: {found.message}")
        return -found.fun

    return solve


def mpax_call(procedure, tolerance):
    """MPAX in its best form: compiled, with a constant step, dense for step-up and sparse for step-down."""
    from mpax import create_lp, r2HPDHG

    (objective, matrix, limit), n = explicit(procedure), procedure.n
    program = create_lp(
        *map(jnp.asarray, (-objective, np.zeros((0, n)), np.zeros(0), -matrix.toarray(), -limit)),
        jnp.asarray(procedure.constants),
        jnp.full(n, jnp.inf),
        use_sparse_matrix=procedure.step == "down",
    )
    solver = r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, adaptive_step_size=False, iteration_limit=20_000)
    # The arrays are arguments, or XLA would spend minutes folding them.
    leaves, structure = jax.tree.flatten(program)
    data = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    @jax.jit
    def solve(data):
        return solver.optimize(structure.unflatten([data.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return lambda: float(objective @ np.asarray(solve(data).primal_solution))
