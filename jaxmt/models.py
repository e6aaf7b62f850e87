"""Laws of p-values or of any data, for `simulate`, `plan`, `exact` and `optimize`."""

from jaxmt.power.models import *  # noqa: F403
from jaxmt.power.models import __all__ as __all__
