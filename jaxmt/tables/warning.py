"""The warning about a file."""

from jaxmt._host.runtime import DataWarning


class TableWarning(DataWarning):
    """A file gives grounds for doubt. The message names the option that settles it."""
