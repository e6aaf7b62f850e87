"""Tables of p-values and of raw data, in and out. Nothing here imports JAX."""

from jaxmt.tables.warning import TableWarning

__all__ = ["TableWarning"]
