"""The warning about a file."""


class TableWarning(UserWarning):
    """A file gives grounds for doubt. The message names the option that settles it."""
