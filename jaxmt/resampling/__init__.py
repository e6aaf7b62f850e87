"""`resample`: learn the dependence between tests from the raw data, by relabelling the samples."""

from jaxmt.resampling.draws import from_draws
from jaxmt.resampling.permutation_test import resample
from jaxmt.resampling.result import Resampled

__all__ = ["Resampled", "from_draws", "resample"]
