"""Which column holds the raw p-values, and on what scale, by its name."""

import re
import unicodedata
from collections.abc import Sequence

from jaxmt.tables.numbers import is_value

_P = r"(?:p|pvals?|pvalues?|pwert|pvalor|pvaleur)"
_WHOLE_NAME = re.compile(
    rf"(?:raw|nominal|unadj|unadjusted|uncorrected)?{_P}(?:raw|nom|nominal|unadj|unadjusted|unc|uncorrected)?"
    r"|(?:pr|prob)(?:t|z|f|chi|chisq)|sig2tailed"
)
_LOG = re.compile(rf"(?P<minus>neg|negative|minus|m|n)?(?P<log>log10|log|ln){_P}|{_P}(?P<after>log10|log|ln)")
_ADJUSTED = re.compile(
    r"(?<!un)(?:adj|corrected)|fdr|fwe|bonf|holm|sidak|hochberg|hommel|\b(?:q|qvals?|qvalues?|bh|by|p?corr)\b"
)
# Tests of something else that GWAS programs print beside the main one; SAIGE's p.value.NA is its first draft.
_SIDE_TESTS = {"het", "hwe", "na"}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.lower())


def kind_of(name: str) -> str | None:
    """ "adjusted", "side", a scale, "log?" for a logarithm of unknown base, or None if it is no p-value."""
    if len(name) > 80:
        return None
    words = _words(name)
    joined = "".join(words)
    if _ADJUSTED.search(" ".join(words)):
        return "adjusted"
    if _WHOLE_NAME.fullmatch(joined):
        return "p"
    log = _LOG.fullmatch(joined)
    if log is None and not (
        len(words) <= 5 and any(re.fullmatch(rf"{_P}\d?|(?:neg|m)?log10{_P}", word) for word in words)
    ):
        return None
    if _SIDE_TESTS & set(words):
        return "side"
    if "log10" in joined:
        return "neglog10"
    if log and "ln" in (log["log"], log["after"]) and not log["minus"] and not name.lstrip().startswith(("-", "−")):
        return "log"
    return "log?" if log or any(re.fullmatch(r"(?:neg)?(?:log2?|ln)", word) for word in words) else "p"


def named(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: exactly if there are any, else but for case and punctuation."""
    exact = [index for index, name in enumerate(names) if name.strip() == wanted.strip()]
    loose = "".join(_words(wanted))
    return exact or [index for index, name in enumerate(names) if loose and "".join(_words(name)) == loose]


def candidates(names: Sequence[str]) -> list[int]:
    """The raw p-value columns. A logarithm counts only where there is no plain one."""
    kinds = [kind_of(name) for name in names]
    plain = [index for index, kind in enumerate(kinds) if kind == "p"]
    logarithms = [index for index, kind in enumerate(kinds) if kind in ("neglog10", "log", "log?")]
    if logarithms and not any(_WHOLE_NAME.fullmatch("".join(_words(names[index]))) for index in plain):
        return sorted(plain + logarithms)
    return plain


def _listing(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:30]) + (", ..." if len(names) > 30 else "")


def choose(names: Sequence[str], sample: list[list[str]], wanted: str | int | None, has_header: bool) -> int:
    if wanted is not None:
        found = named(names, wanted) if isinstance(wanted, str) else []
        if not found and str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        if len(found) != 1:
            problem = "there is no column" if not found else "several columns are called"
            raise ValueError(f"{problem} {wanted!r}; give --column a number from 1, or one of {_listing(names)}")
        return found[0]

    def numeric(index: int) -> bool:
        return 2 * sum(is_value(row[index]) for row in sample) >= len(sample)

    found = candidates(names) if has_header else list(range(len(names)))
    found = [index for index in found if numeric(index)] or found
    if len(found) == 1:
        return found[0]
    if not has_header:
        raise ValueError(f"the file has {len(names)} columns and no header; give --column a number from 1")
    if found:
        listing = _listing([names[index] for index in found])
        raise ValueError(f"several columns could hold the p-values: {listing}; choose one with --column")
    adjusted = [name for name in names if kind_of(name) == "adjusted"]
    if len(names) == 1 and not adjusted:
        return 0
    hint = f" ({_listing(adjusted)}: already adjusted)" if adjusted else ""
    raise ValueError(f"no column of raw p-values among {_listing(names)}{hint}; choose one with --column")


def scale_of(name: str) -> str:
    kind = kind_of(name)
    if kind == "log?":
        raise ValueError(f"column {name!r} holds logarithms of an unknown base or sign; give --scale log or neglog10")
    return kind if kind in ("log", "neglog10") else "neglog10" if kind and "log10" in name.lower() else "p"
