"""The command line."""

from jaxmt.cli.entry import main

__all__ = ["main"]
