"""Laws of p-values, for `simulate`, `exact` and `optimize`. In each, the first `nulls` hypotheses are true."""

from jaxmt.power.models import *  # noqa: F403
from jaxmt.power.models import __all__ as __all__
