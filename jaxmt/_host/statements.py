"""Lays out what a result prints: its claim in one sentence, and then its assumptions as a list."""

import re

BULLET = "- "

# A result keeps its assumptions as one string, in which each is a clause with "that", or one of a few noun phrases.
_BETWEEN_ASSUMPTIONS = re.compile(r",(?: and)? (?=that |normal errors|gaps that|no pooling)")


def with_assumptions(claim: str, assumes: str | None) -> str:
    """End the sentence `claim`, and list what it assumes below it, one item to a line."""
    if not assumes:
        return f"{claim}."
    items = _BETWEEN_ASSUMPTIONS.split(assumes)
    heading = "It assumes:"
    if all(item.startswith("that ") for item in items):
        heading, items = "It assumes that:", [item.removeprefix("that ") for item in items]
    return "\n".join([f"{claim}.", heading, *(BULLET + item for item in items)])
