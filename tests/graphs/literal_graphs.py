"""Graphical procedures as the papers state them, and the graphs that the tests share."""

import itertools
import warnings
from fractions import Fraction

import numpy as np
from oracles import r_values
from scipy import special

import jaxmt


def vector(cell):
    return np.array(cell.split(), float)


def published(name, **options):
    """One of graphicalMCP's."""
    if name in ("holm8", "holm12"):
        return jaxmt.Graph.holm(int(name[4:]), **options)
    (row,) = (row for row in r_values("graphs") if row["graph"] == name)
    weights = vector(row["weights"])
    return jaxmt.Graph(weights, vector(row["transitions_by_row"]).reshape(weights.size, -1), **options)


def random_graph(n, seed, *, zeros=0.3, full=True, **options):
    rng = np.random.default_rng(seed)
    rows = rng.random((n + 1, n)) * (rng.random((n + 1, n)) >= zeros) * (1 - np.eye(n + 1, n))
    rows[-1, 0] += 0.1
    rows /= np.maximum(rows.sum(axis=1, keepdims=True), 1e-9) * (1 if full else rng.uniform(1.05, 1.3, (n + 1, 1)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no alpha ever reaches")
        return jaxmt.Graph(rows[-1], rows[:-1], **options)


def effects_for(powers_alone, alpha=0.025):
    return special.ndtri(powers_alone) - special.ndtri(alpha)


def weights_without(graph, removed):
    """Bretz et al.'s update, in exact fractions."""

    def exact(row):
        row = list(map(Fraction, row))
        return [each / sum(row) for each in row] if sum(row) > 1 - 1e-14 else row

    w, g, left = exact(graph.weights), [exact(row) for row in graph.transitions], set(range(graph.n))
    for k in removed:
        left.remove(k)
        w = [w[i] + w[k] * g[k][i] if i in left else 0 for i in range(graph.n)]
        g = [
            [
                (g[i][j] + g[i][k] * g[k][j]) / (1 - g[i][k] * g[k][i])
                if {i, j} <= left and i != j and g[i][k] * g[k][i] != 1
                else 0
                for j in range(graph.n)
            ]
            for i in range(graph.n)
        ]
    return np.array(w, float)


def bonferroni(p, w):
    return min((a / b for a, b in zip(p, w, strict=True) if b), default=1)


def simes(p, w):
    return min((a / w[p <= a].sum() for a in p if w[p <= a].any()), default=1)


def closed_test(graph, p, test):
    adjusted = np.zeros(graph.n)
    for flags in itertools.product((True, False), repeat=graph.n):
        if (members := np.array(flags)).any():
            w = weights_without(graph, np.flatnonzero(~members))
            adjusted[members] = np.maximum(adjusted[members], min(test(p[members], w[members]), 1))
    return adjusted


def equicorrelated_test(rho):
    """The parametric test, by quadrature over the shared factor."""
    shared = np.linspace(-12, 12, 4001)
    density = np.exp(-(shared**2) / 2) / np.exp(-(shared**2) / 2).sum()

    def test(p, w):
        if not w.any():
            return 1
        critical = -special.ndtri(np.minimum(bonferroni(p, w) * w[w > 0], 1))
        below = special.log_ndtr((critical[:, None] - np.sqrt(rho) * shared) / np.sqrt(1 - rho))
        return -np.expm1(below.sum(axis=0)) @ density / w.sum()

    return test
