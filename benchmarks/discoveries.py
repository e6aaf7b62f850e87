"""What each method finds on real studies, and what a pilot says about the FDP: discoveries.py [ALL [COPD]].

Golub's data come with jaxmt. For the others give the path of NAME.csv.gz, with an identifier and a column for each
sample, beside NAME_samples.csv, with a row for each sample. docs/choosing.md names their sources.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from timing import show

import jaxmt
from jaxmt.models import Factor, StudentT

SEEDS, FROM_P_VALUES = range(12), ("holm", "fdp-bh-sd-mod", "fdp-free-sd", "lehmann-romano", "by", "fdr-gr-sd", "bh")
COPD_COVARIATES = ["age_enroll", "ats_packyears", "bmi", "gender", "parentalcopd", "smokcignow"]


def study(path, columns):
    """The samples that have all of these columns."""
    x, sheet = (pd.read_csv(each, index_col=0) for each in (path, path.replace(".csv.gz", "_samples.csv")))
    sheet = sheet.set_axis(x.columns)[columns].dropna()
    return x.T.loc[sheet.index], sheet


def discoveries(name, x, **design):
    runs = [jaxmt.resample(x, statistic="t", seed=seed, **design) for seed in SEEDS]
    p = 2 * stats.t.sf(np.abs(runs[0].statistic), len(x) - 2 - np.shape(design.get("covariates", [[]]))[1])
    found = np.array(
        [(run.correct().count, run.correct(gamma=0.05).count, run.posthoc().largest().sum()) for run in runs]
    )
    ranges = (f"{np.median(each):.0f} ({each.min()} to {each.max()})" for each in found.T)
    bounds = (jaxmt.posthoc(p, method).largest().sum() for method in ("robust", "simes"))
    return name, *ranges, *(jaxmt.correct(p, method).count for method in FROM_P_VALUES), *bounds


def risks(false, true):
    fdp = false / np.maximum(false + true, 1)
    return true.mean() / 150, (fdp > 0.1).mean(), (fdp > 0.2).mean()


def pilots(x, groups):
    """BH with two groups of 20 and 150 effects of 1.2 standard deviations, under real noise and under models."""
    generator, n = np.random.default_rng(0), x.shape[1]
    noise = x - np.array([x[groups == group].mean(axis=0) for group in groups])
    noise, found = noise / noise.std(axis=0, ddof=2), []
    for _ in range(2000):
        first, second = noise[generator.permutation(len(x))[:40]].reshape(2, 20, n)
        is_real = generator.permutation(n) < 150
        rejected = jaxmt.correct(stats.ttest_ind(first + 1.2 * is_real, second).pvalue, "bh").reject
        found.append(((rejected & ~is_real).sum(), (rejected & is_real).sum()))
    design = {"nulls": n - 150, "effect": 1.2 * 10**0.5, "df": 38}
    models = {f"rho = {rho}": StudentT(n, rho=rho, **design) for rho in (0, 0.5)}
    for size in (10, 20):
        chosen = generator.permutation(len(x))[:size]
        models[f"a pilot of {size}"] = Factor.from_pilot(
            x[chosen][:, generator.permutation(n)], groups[chosen], **design
        )
    rows = [("the real samples", *risks(*np.transpose(found)))]
    for name, model in models.items():
        run = jaxmt.simulate("bh", model, alpha=0.05, reps=4000, keep=True)
        rows.append((name, *risks(run.false_rejections, run.true_rejections)))
    show("BH on every fourth probe of ALL", ("noise", "power", "P(FDP > 0.1)", "P(FDP > 0.2)"), rows)


golub = jaxmt.datasets.golub()
rows = [discoveries("Golub", golub.x, groups=golub.groups)]
for path in sys.argv[1:2]:
    x, sheet = study(path, ["group"])
    pilots(x.to_numpy()[:, ::4], sheet.group.to_numpy())
    rows.append(discoveries("ALL", x, groups=sheet.group))
    x, sheet = study(path, ["group", "age", "sex"])
    rows.append(discoveries("ALL, adjusted", x, groups=sheet.group, covariates=sheet[["age", "sex"]]))
for path in sys.argv[2:3]:
    x, sheet = study(path, ["fev1_fvc_utah", *COPD_COVARIATES])
    rows.append(discoveries("COPD", x, predictor=sheet.fev1_fvc_utah, covariates=sheet[COPD_COVARIATES]))
header = "data", "maxT", "FDP threshold", "permutation bound", *FROM_P_VALUES, "robust", "simes"
show(f"Discoveries at alpha = gamma = 0.05, over {len(SEEDS)} seeds", header, rows)
