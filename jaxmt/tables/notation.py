"""The ways in which programs and people write one number."""

import math
import re
from typing import NamedTuple

MISSING = ("", ".", "na", "nan", "-nan", "+nan", "#na", "#n/a", "n/a", "<na>", "null", "none")
SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_DIGITS = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"
NUMBER = rf"[-+]?(?:{_DIGITS}(?:[ed][-+]?[0-9]+)?|inf|infinity)"
_LONGEST = 1000

_SIGNS = str.maketrans(
    dict.fromkeys(SPACES, " ")
    | dict.fromkeys("−–—‐‑－", "-")
    | dict.fromkeys("≤≦⩽＜", "<")
    | dict.fromkeys("≥≧⩾＞", ">")
    | dict.fromkeys("×✕⨯", "x")
    | dict.fromkeys("⋅∙", "·")
    | {"＝": "=", "∗": "*", "＊": "*"}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_LABEL = r"p(?:[-_. ]?val(?:ue)?)?"
# Raised digits count only as the exponent of a ten: after any other number they mark a footnote.
# Stars before a number are Markdown's only if more follow: `*p<0.05` is the footnote itself.
_TYPED = re.compile(
    rf"(?:\*+(?=[^*]+\*))?(?:{_LABEL} *(?=[<>=:]))?(?P<relation>[<>]?)[=:]? *"
    rf"(?:(?:(?P<mantissa>{_DIGITS}) *(?P<times>[x*·]) *)?10 *"
    r"(?P<power>(?:\^|\*\*) *[({]?[-+]? *[0-9]+[)}]?|[⁻⁺][⁰¹²³⁴⁵⁶⁷⁸⁹]+|(?(times)- *[0-9]+|(?!)))"
    rf"|(?P<number>{NUMBER}|{_DIGITS} *e *[-+] *[0-9]+))"
    r"[ *†‡§¶ᵃᵇᶜᵈ]*"
)
_MEANT_AS_P = re.compile(
    rf"\W*(?:{_LABEL} *[<>=]+ *[.,]?\d|[<>] *[.,]?\d|[01]?[.,]\d|\d(?:[.,]\d+)? *(?:e *-|x *10)|n\.?s\.?$)"
)


class Written(NamedTuple):
    number: str  # as `float` reads it
    relation: str  # "<" or ">" before a bound, or else ""

    def half_step(self) -> float:
        """Half a unit in the last place that is written."""
        mantissa, _, exponent = self.number.partition("e")
        return float(f"0.5e{int(exponent or 0) - len(mantissa.partition('.')[2])}")

    def log10(self) -> float:
        """The number's log10, at any exponent; NaN for a negative number."""
        mantissa, _, exponent = self.number.lstrip("+-").partition("e")
        whole, _, fraction = mantissa.partition(".")
        digits = (whole + fraction).lstrip("0")
        if not digits:
            return -math.inf
        if self.number.startswith("-"):
            return math.nan
        return math.log10(float(f"0.{digits}")) + (float(exponent or 0) + len(digits) - len(fraction))


def tidy(cell: str) -> str:
    return cell.translate(_SIGNS).strip().lower()


def read_number(cell: str) -> Written | None:
    """Read one number, also from `p < .001`, `0.020*` and `3.1 × 10⁻⁹`."""
    if len(cell) >= _LONGEST:
        return None
    text = re.sub(r" +", " ", tidy(cell))
    match = _TYPED.fullmatch(re.sub(r"(?<=\d)·(?!10 ?[-^⁻⁺*])(?=\d)", ".", text))
    if match is None:
        return None
    number = match["number"]
    if number is None:
        number = f"{match['mantissa'] or 1}e{re.sub(r'[^-+0-9]', '', match['power'].translate(_RAISED))}"
    return Written(number.replace(" ", "").replace(",", ".").replace("d", "e"), match["relation"])


def is_number(cell: str) -> bool:
    return read_number(cell) is not None


def is_value(cell: str) -> bool:
    return tidy(cell) in MISSING or is_number(cell)


def is_meant_as_p(cell: str) -> bool:
    """Whether it starts as a p-value does, readable or not. Such a cell is no name."""
    return _MEANT_AS_P.match(tidy(cell[:_LONGEST])) is not None
