"""Which column holds the raw p-values, and on what scale, by its name."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.tables import tools
from jaxmt.tables.notation import is_meant_as_p, is_value

_P = r"(?:p|pvals?|pvalues?|pwert|pvalor|pvaleur)"
_WHOLE_NAME = re.compile(
    rf"(?:raw|nominal|unadj|unadjusted|uncorrected)?{_P}(?:raw|nom|nominal|unadj|unadjusted|unc|uncorrected)?"
    r"|(?:pr|prob)(?:t|z|f|chi|chisq)|sig2tailed"
)
# R turns a leading minus into "X.".
_LOG = r"x?(?P<minus>negative|neg|minus|m|n)?(?P<factor>\d*)(?:x|times)?(?P<log>log10|log2|loge|log|lg|ln|phred)"
_LOG_WORD = re.compile(rf"{_LOG}(?:of)?(?:{_P})?")
_LOG_NAME = re.compile(rf"{_P}{_LOG}")
_BASES = {"log10": "log10", "lg": "log10", "ln": "log", "loge": "log"}
LOGARITHMIC = ("log", "log10", "neglog10", "phred", "log10?", "log?")
_LONGEST_NAME = 200


def words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def is_plainly_p(name: str) -> bool:
    return _WHOLE_NAME.fullmatch(words(name).replace(" ", "")) is not None


def _logarithm_in(name: str) -> str | None:
    """The scale that a name spells out, "log10?" if it leaves the sign open, or "log?" if it gives none of ours."""
    parts = words(name).split()
    joined = "".join(parts)
    runs = ["".join(parts[at:end]) for at in range(len(parts)) for end in range(min(len(parts), at + 5), at, -1)]
    log = _LOG_NAME.fullmatch(joined) or next(filter(None, map(_LOG_WORD.fullmatch, runs)), None)
    if log is None or "logrank" in joined:
        return None
    minus = bool(log["minus"]) or re.search(r"(?:^|[\s(:|_'])[-−–]\s*(?:\d|l)", name.lower()) is not None
    base = _BASES.get(log["log"])
    if log["log"] == "phred" or (log["factor"] == "10" and (base == "log10" or log["log"] == "log")):
        return "phred"
    if log["factor"] not in ("", "1") or base is None or (base == "log" and minus):
        return "log?"
    return base if base == "log" else "neglog10" if minus else "log10?"


@lru_cache(4096)
def kind_of(name: str) -> str | None:
    """ "p", "adjusted", "side", one of LOGARITHMIC, or None if it is no p-value."""
    if len(name) > _LONGEST_NAME or is_meant_as_p(name):
        return None
    parts = words(name).split()
    if re.search(tools.ADJUSTED, " ".join(parts)):
        return "adjusted"
    if is_plainly_p(name):
        return "p"
    joined, log = "".join(parts), _logarithm_in(name)
    named_p = any(re.fullmatch(rf"{_P}\d?|{_LOG}{_P}", word) for word in parts) and len(parts) <= 5 + 2 * bool(log)
    if not (named_p or re.fullmatch(rf"{_LOG}{_P}", joined) or _LOG_NAME.fullmatch(joined)):
        return None
    return "side" if tools.SIDE_TESTS & set(parts) else log or "p"


def _by_tool(name: str, names: Sequence[str]) -> str | None:
    for entry in tools.LOGARITHMS if len(name) <= _LONGEST_NAME else ():
        if re.fullmatch(entry.name, name.strip(), re.IGNORECASE) and (
            not entry.beside or set(entry.beside) & set(map(words, names))
        ):
            return entry.scale
    return None


def kinds(names: Sequence[str]) -> list[str | None]:
    """As `kind_of`, and with what the other columns reveal of the program that wrote them."""
    return [_by_tool(name, names) or kind_of(name) for name in names]


def named(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: exactly if there are any, else but for case and punctuation."""
    exact = [index for index, name in enumerate(names) if name.strip() == wanted.strip()]
    loose = words(wanted).replace(" ", "")
    return exact or [index for index, name in enumerate(names) if loose and words(name).replace(" ", "") == loose]


def find(names: Sequence[str], wanted: str | int, argument: str = "column") -> int:
    """Find a column by name, or by number from 1."""
    found = named(names, wanted) if isinstance(wanted, str) else []
    if not found and str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if len(found) != 1:
        problem = "there is no column" if not found else "several columns are called"
        raise ValueError(f"{problem} {wanted!r}; give {option(argument)} a number from 1, or one of {listing(names)}")
    return found[0]


def logarithms(names: Sequence[str]) -> list[int]:
    return [index for index, kind in enumerate(kinds(names)) if kind in LOGARITHMIC]


def candidates(names: Sequence[str]) -> list[int]:
    """The raw p-value columns. A logarithm counts only where there is no plain one."""
    found = {index: kind for index, kind in enumerate(kinds(names)) if kind == "p" or kind in LOGARITHMIC}
    plain = [index for index, kind in found.items() if kind == "p"]
    return plain if any(is_plainly_p(names[index]) for index in plain) else list(found)


def choose(names: Sequence[str], sample: list[list[str]], has_header: bool) -> int:
    def numeric(index: int) -> bool:
        return 2 * sum(is_value(row[index]) for row in sample) >= len(sample)

    def filled(index: int) -> bool:
        return is_plainly_p(names[index]) or any(row[index].strip() for row in sample)

    found = candidates(names) if has_header else list(range(len(names)))
    found = [index for index in found if numeric(index) and filled(index)] or found
    if len(found) == 1:
        return found[0]
    if not has_header:
        raise ValueError(f"the file has {len(names)} columns and no header; give {option('column')} a number from 1")
    if found:
        several = listing([names[index] for index in found])
        raise ValueError(f"several columns could hold the p-values: {several}; choose one with {option('column')}")
    adjusted = [name for name in names if kind_of(name) == "adjusted"]
    if len(names) == 1 and not adjusted:
        return 0
    hint = f" ({listing(adjusted)}: already adjusted)" if adjusted else ""
    raise ValueError(f"no column of raw p-values among {listing(names)}{hint}; choose one with {option('column')}")


def unused(name: str, names: Sequence[str]) -> str:
    """The name, with a number if it is taken."""
    taken = {each.strip() for each in names}
    return next(new for new in (name, *(f"{name}_{n + 1}" for n in range(len(names)))) if new not in taken)


def scale_by_name(names: Sequence[str], index: int) -> str:
    """ "p" or one of LOGARITHMIC, also for a column that the user chose and we would not."""
    kind = kinds(names)[index]
    if kind in LOGARITHMIC:
        return str(kind)
    return _logarithm_in(names[index][:_LONGEST_NAME]) or "p" if kind or "log10" in names[index].lower() else "p"
