"""The named methods: what each controls and assumes. Nothing is computed here."""

import difflib
from dataclasses import dataclass
from typing import Any

from jaxmt.core.rates import FDP, FDR, FWER, Rate, Step

DEFAULT_METHOD = "fdp-bh-sd-mod"
_SIMES = "independent or positively dependent p-values (Simes' inequality)"
_SIDAK = "independent or positively orthant dependent p-values (Šidák's inequality)"
_PRDS = "independent or positively regression dependent p-values (PRDS)"


@dataclass(frozen=True)
class Method:
    name: str
    controls: str  # "FDP", "k-FWER", "FWER" or "FDR"
    step: Step
    base: str  # the recipe for its constants
    summary: str
    rescaled: bool = False
    improved: bool = False
    assumes: str | None = None

    @property
    def has_constants(self) -> bool:
        """Whether its thresholds have the form α · c."""
        return self.base not in ("sidak", "holm-sidak", "hommel")

    def rate(self, gamma: Any, k: Any) -> Rate:
        """The rate under control. γ and k are checked even where the method has no use for them."""
        rates: dict[str, Rate] = {"FDP": FDP(gamma, k), "k-FWER": FWER(k), "FWER": FWER(), "FDR": FDR()}
        return rates[self.controls]


def _rescaled_and_improved() -> list[Method]:
    steps: dict[str, Step] = {"su": "up", "sd": "down"}
    return [
        Method(
            f"{prefix}-{base}-{suffix}{'-mod' * improved}",
            controls,
            step,
            base,
            f"{authors} constants, rescaled" + " and improved by the LP" * improved,
            rescaled=True,
            improved=improved,
        )
        for prefix, controls in (("fdp", "FDP"), ("kfwer", "k-FWER"))
        for suffix, step in steps.items()
        for base, authors in (("bh", "Benjamini-Hochberg"), ("rs", "Lehmann-Romano"))
        for improved in (False, True)
    ]


METHODS = {
    method.name: method
    for method in [
        *_rescaled_and_improved(),
        Method("fdp-free-sd", "FDP", "down", "zero", "the LP from zero; starts as Holm", improved=True),
        Method("fdp-blend-sd", "FDP", "down", "blend", "between fdp-free-sd and fdp-bh-sd-mod", improved=True),
        Method("fdr-by-su", "FDR", "up", "by", "Benjamini-Yekutieli"),
        Method("fdr-gr-sd", "FDR", "down", "bh", "Guo-Rao", rescaled=True),
        Method("bonferroni", "FWER", "down", "bonferroni", "Bonferroni"),
        Method("holm", "FWER", "down", "holm", "Holm"),
        Method("sidak", "FWER", "down", "sidak", "Šidák", assumes=_SIDAK),
        Method("holm-sidak", "FWER", "down", "holm-sidak", "Holm-Šidák", assumes=_SIDAK),
        Method("hochberg", "FWER", "up", "holm", "Hochberg", assumes=_SIMES),
        Method("hommel", "FWER", "up", "hommel", "Hommel", assumes=_SIMES),
        Method("bh", "FDR", "up", "bh", "Benjamini-Hochberg", assumes=_PRDS),
        Method("by", "FDR", "up", "by", "Benjamini-Yekutieli"),
    ]
}

PAPER_METHODS = (
    *("fdp-bh-su", "fdp-bh-su-mod", "fdp-rs-su", "fdp-rs-su-mod", "fdr-by-su"),
    *("fdp-bh-sd", "fdp-bh-sd-mod", "fdp-rs-sd", "fdp-rs-sd-mod", "fdr-gr-sd"),
)


def find_method(name: Any, other_names: tuple[str, ...] = ()) -> Method:
    """The method of that name, in any case. `other_names` only widens the suggestion for an unknown one."""
    spelled = str(name).lower().replace("_", "-")
    if spelled in METHODS:
        return METHODS[spelled]
    nearest = difflib.get_close_matches(spelled, [*METHODS, *other_names], n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise ValueError(f"unknown method {name!r}; {hint}`jaxmt methods` lists them all")
