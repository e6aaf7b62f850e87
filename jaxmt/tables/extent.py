"""Where a `Table` that jaxmt 0.1.0 pickled looks for one of its parts."""

from jaxmt.tables.family_checks import FamilyWarnings as Doubts

__all__ = ["Doubts"]
