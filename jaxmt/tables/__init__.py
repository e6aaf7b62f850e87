"""Tables of p-values, in and out. Nothing here imports JAX."""


class TableWarning(UserWarning):
    """A file gives grounds for doubt. The message names the option that settles it."""
