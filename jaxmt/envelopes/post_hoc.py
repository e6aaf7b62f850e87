"""`posthoc`: a bound on the false members of every set at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._jax.types import Data, EnvelopeName, Scalar, ScaleName
from jaxmt.core.rates import FDP
from jaxmt.core.scales import find_scale
from jaxmt.envelopes import closure
from jaxmt.envelopes.bound import Bound, bound_from
from jaxmt.methods import METHODS, check_size
from jaxmt.methods.family import Family
from jaxmt.methods.kinds import SIMES, Stepwise
from jaxmt.methods.sorting import sort_families

SIMES_TESTS = {"robust": None, "simes": SIMES}  # and what they assume
STEP_DOWN = {
    name: method
    for name, method in METHODS.items()
    if (method.controls, method.step, method.assumes) == ("FDP", "down", None) and isinstance(method, Stepwise)
}


def find_envelope(method: str) -> tuple[str, Stepwise | None]:
    """The envelope's name, and its method if that is a step-down one."""
    name = str(method).lower().replace("_", "-")
    if name not in SIMES_TESTS and name not in STEP_DOWN:
        raise ValueError(f"a post hoc bound needs one of {', '.join([*SIMES_TESTS, *STEP_DOWN])}; got {method!r}")
    return name, STEP_DOWN.get(name)


def posthoc(
    p: Data,
    method: EnvelopeName = "robust",
    *,
    alpha: Scalar = 0.05,
    gamma: float = 0.05,
    scale: ScaleName = "p",
    n: int | None = None,
) -> Bound:
    """Bound the false discoveries in all sets of hypotheses at once, so that you may choose sets after looking.

    With probability at least 1 − α, all that the bound says is right. The method and α must be chosen beforehand. Under
    `jit` and `vmap`, `p` and `alpha` may be traced.

    Args:
        p: one family, in any form that `correct` takes.
        method: "robust" holds under any dependence, and "simes" finds more but assumes independence or Simes'
            inequality. The name of an `fdp-*-sd` method holds under any dependence too, keeps that method's rejections
            at `gamma`, and suits the top of the list better than "robust" does.
        alpha: the level, strictly between 0 and 1.
        gamma: the share that an `fdp-*-sd` method is built for.
        scale: that of `p`, as in `correct`.
        n: the size of the family, if only some of its p-values are given.

    Returns:
        A `Bound`, to ask about any set.

    Raises:
        ValueError: if a p-value or an option is invalid, or `p` is not one family.

    Examples:
        >>> import jaxmt
        >>> p = jaxmt.datasets.hedenfalk()
        >>> bound = jaxmt.posthoc(p, "simes")
        >>> bound.count(p < 0.001)  # of so many, at least so many are real
        (76, 22)

    References:
        Goeman and Solari (2011), Multiple testing for exploratory research, Statistical Science 26:584.
    """
    on_scale, (name, record), p = find_scale(scale), find_envelope(method), containers.computed(p)
    if checks.is_traced([gamma, n]):
        raise ValueError("gamma and n cannot be traced; mark them as static")
    rate, n = FDP(gamma), None if n is None else checks.family_size(n)
    facts: dict[str, Any] = {"method": name, "assumes": SIMES_TESTS.get(name)}
    facts["gamma"] = None if record is None else float(rate.gamma)
    if checks.is_traced([p, alpha]):
        from jaxmt.envelopes.traced import posthoc_traced

        return posthoc_traced(p, record, rate, alpha, on_scale, n, **facts)
    alpha = checks.level(alpha)
    values = on_scale.check(np.atleast_1d(containers.one_family(p, "posthoc")))
    present = int(np.count_nonzero(~np.isnan(values)))
    n = present if n is None else n
    if n < present:
        raise ValueError(f"n = {n} is less than the {present:,} p-values that are given")
    order, ordered = (each[0, :present] for each in sort_families(np.array(on_scale.flip(values))[None], on_scale))
    if record is None:
        envelope = closure.of_simes_tests(ordered, n, on_scale, alpha, robust=SIMES_TESTS[name] is None)
    else:
        check_size(record, n)
        envelope = closure.of_step_down(ordered, record, Family(n, rate), on_scale, alpha)
    return bound_from(containers.like(p, values), order, ordered, envelope, alpha=alpha, scale=scale, n=n, **facts)
