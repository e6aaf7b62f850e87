"""Clusters against MNE with numba, and rows in time against arch's StepM. Name parts to run only those."""

import sys
import warnings
from functools import partial

import mne
import numpy as np
from arch.bootstrap import StepM
from scipy import ndimage, sparse, stats
from timing import once, race, show

import jaxmt

SUBJECTS = 20
THRESHOLD = stats.t.isf(0.025, SUBJECTS - 1)
mne.set_log_level("ERROR")


def cap_of_channels():
    """8 by 8, each linked with up to 8 neighbours."""
    band = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(8, 8))
    return sparse.coo_matrix(sparse.kron(band, band))


JOBS = {  # the shape, the smoothness, any adjacency of the last axis, and the arrangements for mass and for TFCE
    "a chain of 819": ((819,), 8, None, (10_000, 2_000)),
    "200 times by 64 channels": ((200, 64), (4, 1), cap_of_channels(), (2_000, 200)),
    "a grid of 30^3": ((30, 30, 30), 1.5, None, (1_000, 200)),
}


def signals(shape, smoothness):
    noise = np.random.default_rng(0).normal(size=(SUBJECTS, *shape))
    x = ndimage.gaussian_filter(noise, smoothness, axes=range(1, noise.ndim))
    x[(slice(None), *(slice(length // 3, length // 2) for length in shape))] += 0.8 * x.std()
    return x


def by_mne(x, threshold, adjacency, resamples, jobs):
    options = {"adjacency": adjacency, "n_jobs": jobs, "seed": 0, "out_type": "indices", "buffer_size": None}
    return mne.stats.permutation_cluster_1samp_test(x, threshold, resamples, **options)


def by_jaxmt(x, resamples, **options):
    return jaxmt.resample(x, resamples=resamples).clusters(**options)


def clusters(tfce=None):
    """MNE gets the best of one and two jobs, and for a grid the best of its own lattice and an adjacency matrix."""
    rows, threshold = [], {"start": 0, "step": tfce} if tfce else THRESHOLD
    for name, (shape, smoothness, adjacency, counts) in JOBS.items():
        x, resamples = signals(shape, smoothness), counts[bool(tfce)]
        graphs = [adjacency] if adjacency is not None else [None, mne.stats.combine_adjacency(*shape)]
        forms = [partial(by_mne, x, threshold, graph, jobs=jobs) for graph in graphs for jobs in (1, 2)]
        best = min(forms, key=lambda form: min(once(partial(form, resamples // 8)) for _ in range(2)))
        ours = partial(by_jaxmt, x, resamples, tfce=tfce, adjacency=adjacency)
        cold, warm = race(ours, partial(best, resamples), rounds=2)
        if tfce:
            assert np.allclose(np.abs(ours().score), np.abs(best(2)[0]).reshape(shape))
        rows.append((name, resamples, cold[0], *warm, warm[1] / warm[0]))
    show("TFCE" if tfce else "Cluster mass", ("features", "arrangements", "cold", "warm", "MNE", "ratio"), rows)


def tfce():
    clusters(0.2)


def serial(resamples=1000):
    x = np.random.default_rng(0).normal(size=(1000, 50)) + 0.15 * (np.arange(50) < 5)

    def by_arch():
        StepM(np.zeros(1000), -x, reps=resamples, seed=0).compute()

    cold, warm = race(
        lambda: jaxmt.resample(x, errors="serial", sides=1, resamples=resamples).correct(), by_arch, rounds=3
    )
    show(
        f"50 series of 1,000 rows, {resamples:,} draws",
        ("cold", "warm", "arch", "ratio"),
        [(cold[0], *warm, warm[1] / warm[0])],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("clusters", "tfce", "serial"):
        globals()[part]()
