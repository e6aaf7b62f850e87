"""The real p-values that Döhler's paper analyses. NOTICE.md, beside this file, has credits and terms."""

from importlib.resources import files

import numpy as np

__all__ = ["bh1995", "hedenfalk"]


def _read(name: str) -> np.ndarray:
    return np.array(files(__name__).joinpath(name).read_text().split(), dtype=np.float64)


def hedenfalk() -> np.ndarray:
    """3,170 p-values for BRCA1 against BRCA2 tumours (Hedenfalk et al. 2001; Storey and Tibshirani 2003)."""
    return _read("hedenfalk.txt")


def bh1995() -> np.ndarray:
    """The 15 p-values of Benjamini and Hochberg (1995)."""
    return _read("bh1995.txt")
