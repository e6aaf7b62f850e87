"""Real data: the p-values that Döhler's paper analyses, and Golub's matrix. NOTICE.md has credits and terms."""

from jaxmt.datasets.loaders import Expression, bh1995, golub, hedenfalk

__all__ = ["Expression", "bh1995", "golub", "hedenfalk"]
