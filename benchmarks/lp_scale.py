"""Time, peak memory and certified gap of the four LPs from n = 100 to a million, each in a fresh process."""

import sys
from pathlib import Path

from peers import FOUR_LPS, highs_call, improve
from timing import answer, in_fresh_process, once, show, timed

import jaxmt
from jaxmt.core.staircase import staircase

SIZES = 100, 1_000, 3_170, 20_000, 100_000, 1_000_000


def measure(method, n):
    procedure = jaxmt.procedure(method, n)
    cold, result = timed(lambda: improve(procedure))
    warm = once(lambda: improve(procedure))
    gain = result.upper_bound - staircase(n, procedure.rate, procedure.step).matvec(procedure.constants).sum()
    raw_gap = (result.upper_bound - result.objective) / gain
    answer(cold=cold, warm=warm, gap=result.gap, raw_gap=raw_gap, iterations=result.iterations)


def draw(found, path):
    from matplotlib.figure import Figure

    figure = Figure((12, 3.6), layout="constrained")
    labels = {
        "warm": "seconds, warm",
        "peak_gib": "peak memory, GiB",
        "raw_gap": "gap before the allowance for rounding",
    }
    for ax, (field, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        for method, colour, marker in zip(FOUR_LPS, ("#0072B2", "#D55E00", "#009E73", "#CC79A7"), "osD^", strict=True):
            ax.plot(
                SIZES,
                [max(found[method, n][field], 1e-16) for n in SIZES],
                color=colour,
                marker=marker,
                label=method,
            )
        ax.set(xscale="log", yscale="linear" if field == "peak_gib" else "log", xlabel="n", ylabel=label)
    figure.axes[0].legend()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=85)


if sys.argv[1:]:
    measure(sys.argv[1], int(sys.argv[2]))
else:
    found = {(method, n): in_fresh_process(method, n) for method in FOUR_LPS for n in SIZES}
    fields = "cold", "warm", "peak_gib", "iterations", "gap", "raw_gap"
    show("γ = 0.05", ("LP", "n", *fields), [(*key, *map(values.get, fields)) for key, values in found.items()])
    rows = []
    for method in FOUR_LPS:
        small, medium, large = (found[method, n]["warm"] for n in SIZES[-3:])
        rows.append((method, small, once(highs_call(jaxmt.procedure(method, 3170))), medium / small, large / medium))
    show("Growth", ("LP", "s at 20,000", "HiGHS s at 3,170", "100,000 / 20,000", "10^6 / 100,000"), rows)
    draw(found, Path("build/lp-scale.png"))
