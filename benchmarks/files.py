"""The command line against a pandas and statsmodels script, and `correct` against SciPy."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv
from scipy.stats import false_discovery_control
from timing import once, race, show

import jaxmt

SCRIPT = """
import sys, pandas
from statsmodels.stats.multitest import multipletests
table = pandas.read_csv(sys.argv[1], sep="\\t", engine="pyarrow")
table["rejected"], table["p_adjusted"] = multipletests(table["P"], method="fdr_by")[:2]
table.to_csv(sys.argv[2], sep="\\t", index=False)
"""
rng = np.random.default_rng(0)


def python(*arguments):
    return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)


def write_scan(path, rows):
    columns = {"CHR": rng.integers(1, 23, rows), "SNP": np.char.add("rs", np.arange(rows).astype(str))}
    columns |= {
        "BETA": rng.normal(size=rows).round(5),
        "SE": rng.random(rows).round(5),
        "P": rng.random(rows) ** 2,
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(delimiter="\t", quoting_style="none"))


with tempfile.TemporaryDirectory() as folder:
    small, large, out = (Path(folder, name) for name in ("small.tsv", "large.tsv", "out.tsv"))
    write_scan(small, 10**6)
    write_scan(large, 10**7)
    commands = [python("-m", "jaxmt", "correct", path, "--method", "by", "-o", out) for path in (small, large)]
    parts = [Path(folder, f"chr{number}.tsv") for number in range(22)]
    for part in parts:
        write_scan(part, 10**6 // 22)
    commands.append(python("-m", "jaxmt", "correct", *parts, "--method", "by", "-o", out))
    _, (ours, tenfold, several, script, usage) = race(
        *commands, python("-c", SCRIPT, small, out), python("-m", "jaxmt", "--help"), rounds=2
    )
p = rng.random(10**7) ** 2
_, (array, scipy) = race(partial(jaxmt.correct, p, "bh"), partial(false_discovery_control, p), rounds=3)
show(
    "Files and long arrays",
    ("job", "s", "against", "s", "ratio"),
    [
        ("jaxmt correct, 10^6 rows", ours, "pandas and statsmodels", script, script / ours),
        ("jaxmt correct, 10^6 rows", ours, "jaxmt correct, 10^7 rows", tenfold, tenfold / ours),
        ("jaxmt correct, 10^6 rows", ours, "the same in 22 files", several, several / ours),
        ('correct(p, "bh"), 10^7 values', array, "SciPy", scipy, scipy / array),
    ],
)
labels = np.repeat(np.arange(10_000), rng.integers(1, 400, 10_000))
rows = [
    (m, once(partial(jaxmt.correct, p[: labels.size], m, groups=labels)))
    for m in ("bh", "hommel", "fdp-bh-sd-mod", "fdp-bh-su-mod")
]
show(f"10,000 groups of 1 to 399, {labels.size:,} values", ("method", "first call s"), rows)
imports = python("-X", "importtime", "-m", "jaxmt", "--help")().stderr.split()
print(f"jaxmt --help: {usage:.2f} s; imports JAX: {b'jax' in imports}")
