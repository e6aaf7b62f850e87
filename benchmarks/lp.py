"""`improve` against HiGHS and MPAX, and how often it needs its fallback. Name parts to run only those."""

import sys
from functools import partial
from itertools import product

import numpy as np
from peers import FOUR_LPS, highs_call, improve, mpax_call
from timing import answer, in_fresh_process, once, race, show, timed

import jaxmt
from jaxmt._jax.versions import enable_x64

HIGHS_SECONDS = 30  # in the grid; a ratio is then a lower bound


def against_highs():
    rows = []
    for method in FOUR_LPS:
        procedure = jaxmt.procedure(method, 3170)
        ours = partial(improve, procedure)
        _, (warm, presolved) = race(ours, partial(improve, procedure, solver="highs"), rounds=3)
        peer, cold = once(highs_call(procedure)), in_fresh_process("solve", method, 3170, 1)["cold"]
        rows.append((method, ours().iterations, cold, warm, peer, peer / warm, presolved))
    header = "LP", "iterations", "cold s", "warm s", "HiGHS explicit s", "ratio", "HiGHS presolved s"
    show("n = 3,170", header, rows)
    print(f"geometric mean of the ratios: {np.exp(np.mean([np.log(row[5]) for row in rows])):.0f}")
    print(
        f"all 28 LPs of Table 1 in a cold process, start-up included: {once(partial(in_fresh_process, 'table')):.1f} s"
    )


def against_mpax():
    rows = []
    with enable_x64(True):
        for method in FOUR_LPS:
            procedure = jaxmt.procedure(method, 1000)
            solve, peer = partial(improve, procedure), mpax_call(procedure, 1e-6)
            result, found = solve(), peer()
            ours, theirs = once(solve), once(peer)
            rows.append((method, ours, theirs, theirs / ours, abs(found / result.objective - 1)))
    show(
        "n = 1,000: jaxmt at its default tolerance, MPAX at 1e-6 or 20,000 iterations",
        ("LP", "s", "MPAX s", "ratio", "MPAX's error"),
        rows,
    )


def fallbacks(designs=250):
    rng, results = np.random.default_rng(0), []
    for _ in range(designs):
        n, gamma = rng.integers(2, 5001), round(rng.uniform(0.01, 0.5), rng.integers(2, 4))
        results += [improve(jaxmt.procedure(method, n, gamma=gamma)) for method in FOUR_LPS]
    failed = sum(result.solver != "pdlp" or not result.converged for result in results)
    print(
        f"\nγ from 0.01 to 0.5, n up to 5,000: {failed} fallbacks in {len(results):,} LPs; "
        f"at most {max(result.iterations for result in results):,} iterations"
    )


def starts(n):
    """Each rate, step and base, from the rescaled constants and from half of them."""
    for rate, k in (("fdp", 1), ("kfwer", 1), ("kfwer", 100)):
        for step, base, share in product(("su", "sd"), ("bh", "rs"), (1, 0.5)):
            rescaled = jaxmt.procedure(f"{rate}-{base}-{step}", n, k=k)
            yield (rescaled.name, k, share), jaxmt.Procedure(share * rescaled.constants, rescaled.rate, rescaled.step)


def grid(sizes=(3170, 20_000)):
    for n in sizes:
        rows = []
        for key, start in starts(n):
            result = improve(start)
            seconds = once(partial(improve, start))
            row = *key, result.stage, result.iterations, result.gap, seconds
            if n <= 3170:
                theirs, found = timed(highs_call(start, HIGHS_SECONDS))
                row += theirs, theirs / seconds, "stopped" if found is None else abs(found / result.objective - 1)
            rows.append(row)
        header = "LP", "k", "start", "stage", "iterations", "gap", "s", "HiGHS s", "ratio", "F differs by"
        show(f"n = {n:,}", header[: len(rows[0])], rows)


def step_up_kfwer():
    rows = []
    for n in (20_000, 10**6):
        found = {
            (method, k): in_fresh_process("solve", method, n, k)
            for method, k in (("fdp-bh-su", 1), *product(("kfwer-bh-su", "kfwer-rs-su"), (1, 10, 100)))
        }
        unit = found["fdp-bh-su", 1]["warm"]
        fields = "warm", "stage", "converged", "peak_gib"
        rows += [(n, *key, *map(each.get, fields), each["warm"] / unit) for key, each in found.items()]
    show("Step-up k-FWER", ("n", "LP", "k", "s", "stage", "converged", "peak GiB", "times fdp-bh-su"), rows)


if sys.argv[1:2] == ["solve"]:
    solve = partial(improve, jaxmt.procedure(sys.argv[2], int(sys.argv[3]), k=int(sys.argv[4])))
    cold, first = timed(solve)
    answer(cold=cold, warm=once(solve), stage=first.stage, converged=first.converged)
elif sys.argv[1:] == ["table"]:
    sizes = 10, 25, 50, 100, 250, 500, 1000
    answer(solvers=[improve(jaxmt.procedure(method, n)).solver for n in sizes for method in FOUR_LPS])
else:
    parts = {"highs": against_highs, "mpax": against_mpax, "fallbacks": fallbacks, "grid": grid, "kfwer": step_up_kfwer}
    for part in sys.argv[1:] or parts:
        parts[part]()
