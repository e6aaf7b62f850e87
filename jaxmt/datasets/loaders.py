"""The functions that read the packaged data."""

import csv
import lzma
from dataclasses import dataclass
from importlib.resources import files

import numpy as np


def _read(name: str) -> np.ndarray:
    return np.array(files("jaxmt.datasets").joinpath(name).read_text().split(), dtype=np.float64)


def hedenfalk() -> np.ndarray:
    """3,170 p-values for BRCA1 against BRCA2 tumours (Hedenfalk et al. 2001; Storey and Tibshirani 2003)."""
    return _read("hedenfalk.txt")


def bh1995() -> np.ndarray:
    """The 15 p-values of Benjamini and Hochberg (1995)."""
    return _read("bh1995.txt")


@dataclass(frozen=True, eq=False)
class Expression:
    x: np.ndarray  # (sample, gene)
    groups: np.ndarray
    genes: np.ndarray
    samples: np.ndarray


def golub() -> Expression:
    """The expression of 3,051 genes in 27 ALL and 11 AML leukaemias (Golub et al. 1999; Dudoit et al. 2002)."""
    text = lzma.decompress(files("jaxmt.datasets").joinpath("golub.csv.xz").read_bytes()).decode()
    (_, *samples), *rows = csv.reader(text.splitlines())
    x = np.array([row[1:] for row in rows], np.float64).T.copy()
    return Expression(
        x, np.array([name[:3] for name in samples]), np.array([row[0] for row in rows]), np.array(samples)
    )
