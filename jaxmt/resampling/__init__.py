"""`resample`: learn the dependence between tests from the raw data, by relabelling the samples."""

from jaxmt.resampling.permutation_test import resample
from jaxmt.resampling.result import Resampled

__all__ = ["Resampled", "resample"]
