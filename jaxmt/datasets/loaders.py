"""The functions that read the packaged data."""

from __future__ import annotations

import csv
import lzma
from dataclasses import dataclass
from importlib.resources import files

import numpy as np


def _read(name: str) -> np.ndarray:
    return np.array(files("jaxmt.datasets").joinpath(name).read_text().split(), dtype=np.float64)


def hedenfalk() -> np.ndarray:
    """Load the p-values of BRCA1 against BRCA2 tumours, measured by Hedenfalk et al. (2001).

    Returns:
        3,170 p-values, one for each gene.

    Examples:
        >>> import jaxmt
        >>> jaxmt.datasets.hedenfalk().shape
        (3170,)

    References:
        Storey and Tibshirani (2003), Statistical significance for genomewide studies, PNAS 100:9440.
    """
    return _read("hedenfalk.txt")


def bh1995() -> np.ndarray:
    """Load the example of Benjamini and Hochberg (1995), from a trial on myocardial infarction.

    Returns:
        15 p-values.

    Examples:
        >>> import jaxmt
        >>> jaxmt.correct(jaxmt.datasets.bh1995(), "bh").count
        4
    """
    return _read("bh1995.txt")


@dataclass(frozen=True, eq=False)
class Expression:
    """A study of gene expression.

    Attributes:
        x: the measurements, as (sample, gene).
        groups: each sample's label.
        genes: the genes' identifiers.
        samples: the samples' names.
    """

    x: np.ndarray
    groups: np.ndarray
    genes: np.ndarray
    samples: np.ndarray


def golub() -> Expression:
    """Load the leukaemia study of Golub et al. (1999), as Dudoit, Fridlyand and Speed (2002) prepared it.

    Returns:
        An `Expression` with 3,051 genes in 27 ALL and 11 AML patients.

    Examples:
        >>> import jaxmt
        >>> jaxmt.datasets.golub().x.shape
        (38, 3051)
    """
    text = lzma.decompress(files("jaxmt.datasets").joinpath("golub.csv.xz").read_bytes()).decode()
    (_, *samples), *rows = csv.reader(text.splitlines())
    x = np.array([row[1:] for row in rows], np.float64).T.copy()
    return Expression(
        x, np.array([name[:3] for name in samples]), np.array([row[0] for row in rows]), np.array(samples)
    )
