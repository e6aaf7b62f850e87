"""Recompute the tables and figures of Döhler's paper: `python paper.py FOLDER`."""

import csv
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmt
from jaxmt import plot
from jaxmt.methods import METHODS, PAPER_METHODS

SIZES, EFFECTS = (10, 50, 100, 500), (0.1, 1, 3)
LEVELS = [METHODS[method].paper_level() for method in PAPER_METHODS]
IMPROVED = ["fdp-bh-su-mod", "fdp-bh-sd-mod", "fdp-rs-su-mod", "fdp-rs-sd-mod"]
ORIGINAL = [method.removesuffix("-mod") for method in IMPROVED]
AGAINST_FDR = ["fdp-bh-sd-mod", "fdr-by-su", "fdr-gr-sd"]


def table_one():
    yield "n", "step", "base", "F_c", "F_xi", "M1", "M2"
    for n in (10, 25, 50, 100, 250, 500, 1000):
        for method in ("fdp-bh-su", "fdp-rs-su", "fdp-bh-sd", "fdp-rs-sd"):
            original, improved = jaxmt.procedure(method, n), jaxmt.procedure(f"{method}-mod", n)
            c, xi = original.constants, improved.constants
            before, after = np.asarray(jaxmt.bounds(np.stack([c, xi]), original.rate, original.step), float)
            values = before.sum(), after.sum(), (xi / c).max(), (after / before).max()
            yield n, original.step, method[4:6], *(f"{value:.2f}" for value in values)


def rejections():
    yield "data", "method", "q", "rejections"
    for name in ("bh1995", "hedenfalk"):
        for q in (0.05, 0.1):
            for method in PAPER_METHODS:
                alpha = METHODS[method].paper_level(q)
                yield (
                    name,
                    method,
                    q,
                    jaxmt.correct(getattr(jaxmt.datasets, name)(), method, alpha=alpha, gamma=q).count,
                )


def study_at(n):
    model = jaxmt.models.Equicorrelated(n, 0, 0)
    return jaxmt.sweep(PAPER_METHODS, model, alpha=LEVELS, nulls=range(0, n, n // 10), effects=EFFECTS, se=0.001)


def grid(rows, columns, width=4.0, height=2.8):
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def illustration():
    figure, axes = grid(4, 2, width=5)
    for (left, right), original, improved in zip(axes, ORIGINAL, IMPROVED, strict=True):
        pair = jaxmt.procedure(original, 50), jaxmt.procedure(improved, 50)
        plot.ratio(*pair, ax=left)
        plot.bounds(*pair, ax=right)
    return figure


def curves(study, **options):
    figure, axes = grid(len(SIZES), len(EFFECTS))
    for row, sweep in zip(axes, study, strict=True):
        for ax, effect in zip(row, EFFECTS, strict=True):
            plot.power(sweep, effect=effect, ax=ax, **options).get_legend().remove()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def hedenfalk():
    (figure, axes), p = grid(1, 2, width=5.5, height=4.2), jaxmt.datasets.hedenfalk()
    for ax, q in zip(axes, (0.05, 0.1), strict=True):
        procedures = [jaxmt.procedure(method, p.size, gamma=q) for method in (*IMPROVED, "fdr-by-su")]
        plot.thresholds(p, procedures, alpha=[0.5] * 4 + [q], first=30, ax=ax).set_title(f"Hedenfalk data, γ = {q}")
    return figure


def conclusions(rows):
    """The paper's claims, counted over the design points."""
    power = {method: np.array([row["power"] for row in rows if row["method"] == method]) for method in PAPER_METHODS}
    effect = np.array([row["effect"] for row in rows if row["method"] == PAPER_METHODS[0]])
    for original, improved in zip(ORIGINAL, IMPROVED, strict=True):
        gain = power[improved] - power[original]
        yield f"{improved} gains {gain.min():.4f} to {gain.max():.4f} over {original}, {gain.mean():.4f} on average"
    behind = np.max([power[method] for method in IMPROVED], axis=0) - power["fdp-bh-sd-mod"]
    for size in EFFECTS:
        part = behind[effect == size]
        yield f"effect {size}: fdp-bh-sd-mod is best at {np.sum(part == 0)}/{part.size} points, within {part.max():.4f}"
    for rival in AGAINST_FDR[1:]:
        lead = power["fdp-bh-sd-mod"] - power[rival]
        yield f"fdp-bh-sd-mod leads {rival} by {lead.min():.4f} to {lead.max():.4f}"
    yield f"the two FDR methods differ by at most {np.abs(power['fdr-by-su'] - power['fdr-gr-sd']).max():.4f}"
    yield f"the largest error rate is {max(row['error'] / row['alpha'] for row in rows):.3f} of its level"


def main(folder):
    began = time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    study = [study_at(n) for n in SIZES]
    rows = [row for sweep in study for row in sweep.rows()]
    tables = {
        "table1": table_one(),
        "rejections": rejections(),
        "study": [rows[0].keys(), *(row.values() for row in rows)],
    }
    for name, table in tables.items():
        with open(folder / f"{name}.csv", "w", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows(table)
    figures = {
        "illustration": illustration(),
        "gains": curves(study, methods=IMPROVED, baselines=ORIGINAL),
        "improved": curves(study, methods=IMPROVED),
        "fdp-against-fdr": curves(study, methods=AGAINST_FDR),
        "hedenfalk": hedenfalk(),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=85)
    print(*conclusions(rows), sep="\n")
    print(f"Wrote {len(tables)} tables and {len(figures)} figures to {folder} in {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "paper"))
