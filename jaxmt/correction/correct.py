"""`correct`: adjusted p-values and rejections by any method, for concrete or traced input."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from jaxmt._host import checks, containers
from jaxmt._jax.types import Axis, Count, Data, EScaleName, Scalar, ScaleName
from jaxmt.core.scales import find_scale
from jaxmt.correction.concrete import correct_concrete
from jaxmt.correction.interim import Interim, refuse_assumptions
from jaxmt.correction.method_checks import fitted_to_the_call, with_checked_guarantee
from jaxmt.correction.result import Result
from jaxmt.correction.supports import with_supports
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.named import NamedHypotheses
from jaxmt.methods import DEFAULT_METHOD
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.methods.gatekeeping import Gatekeeping
from jaxmt.sequential.looks import Looks


def correct(
    p: Data,
    method: ProcedureLike | Graph | Gatekeeping = DEFAULT_METHOD,
    *,
    alpha: Scalar = 0.05,
    gamma: float = 0.05,
    k: int = 1,
    n: int | None = None,
    axis: Axis = ...,
    scale: ScaleName | EScaleName = "p",
    weights: Data | None = None,
    groups: Data | None = None,
    looks: Looks | None = None,
    support: Data | None = None,
) -> Result:
    """Correct p-values for multiple testing.

    The default method is "fdp-bh-sd-mod": with probability at least 1 − α, at most a share γ of the rejections are
    false, under any dependence.
    Every method needs valid p-values, and must be chosen before you look at them. The result prints its guarantee, and
    what else it assumes.

    Concrete input is checked and computed in float64, and keeps its labels. Under `jit`, `vmap`, `grad` and
    `shard_map`, `p`, `alpha`, `weights` and a graph may be traced. A family with an invalid value then gets NaN and no
    rejection.

    Args:
        p: a list, a NumPy, masked, JAX, dask or xarray array, a Series or a DataFrame. Missing values (NaN, None,
            masked, NA) stay in place, are never rejected, and are left out of n.
        method: a name, such as "holm" (no false rejection), "fdp-bh-sd-mod" (few) or "bh" (few on average); `jaxmt
            methods` lists all. Or a `Procedure`, which brings its own n, γ and k, and is checked first. Or a `Graph`
            or `Gatekeeping`, whose names are matched to the labels of `p`; there a missing p-value keeps its share,
            and counts in n.
        alpha: the level, strictly between 0 and 1.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        n: the size of the family, if only some of its p-values are given. The absent ones are never rejected.
        axis: where the families lie, by number or name. It is required with two or more dimensions, so that a column is
            never taken for many families of one. None pools all values.
        scale: "p", "log", "log10", "neglog10" or "phred" (−10 log10 p), for `p`, `adjusted` and `threshold`; never for
            `alpha`. With "e" or "loge", `p` holds e-values, for "e-bh", "e-bh-closed" or "e-holm".
        weights: how promising each hypothesis is, in the shape of `p`. They must not depend on the p-values. Each
            family's are scaled to a mean of 1, and the method runs on p / weight.
        groups: a label for each p-value. Each group is a family of its own. It cannot be combined with traced input.
        looks: a plan of interim analyses. `p` is then (n, k), with the p-values of all data so far at each of the first
            k looks, and the method runs on their sequential p-values. It must hold under any dependence.
        support: for discrete tests, the p-values that each can attain: as `fisher` and `binomial` give them, or n
            lists. "bonferroni", "holm", "by" and "lehmann-romano" then find more, and "discrete-bh" needs it.

    Returns:
        A `Result`, with `reject` and `adjusted` in the shape of `p`; with looks, without its last axis.

    Raises:
        ValueError: if a p-value, an option or a weight is invalid, or if the labels of two arguments differ.

    Examples:
        >>> import jaxmt
        >>> result = jaxmt.correct([0.001, 0.04, None, 0.01], "holm")
        >>> result.reject
        array([ True,  True, False,  True])
        >>> result.adjusted
        array([0.003, 0.04 ,   nan, 0.02 ])
        >>> jaxmt.correct(jaxmt.datasets.hedenfalk(), "bh").count
        94

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.

        Genovese, Roeder and Wasserman (2006), False discovery control with p-value weighting, Biometrika 93:509.
    """
    if support is not None:
        others = {
            "weights": weights,
            "groups": groups,
            "n": n,
            "looks": looks,
            "scale": None if scale == "p" else scale,
        }
        if given := next((name for name, value in others.items() if value is not None), None):
            raise ValueError(
                f"a support is for one whole family of plain p-values, so it does not combine with {given}"
            )
    p, interim = containers.computed(p), None
    if looks is not None:
        interim = Interim.of(p, looks, find_scale(scale), method.names if isinstance(method, NamedHypotheses) else None)
        p, axis = interim.at(-1), -1 if axis is ... and groups is None else axis
    if isinstance(method, NamedHypotheses):
        if weights is not None or groups is not None:
            raise ValueError(
                f"a {method._noun} has its own weights and is one family, so it takes neither weights nor groups"
            )
        method = method._checked()._matched_to(p, axis)
    choice = choose_method(method, gamma, k)
    choice = with_checked_guarantee(fitted_to_the_call(choice, n, scale, weights is not None))
    choice.warn_of_idle_rate(gamma, k)

    tests_made = None
    if support is not None:
        p, choice, tests_made = with_supports(p, support, choice)
    elif choice.method.needs_support:
        raise ValueError(f"{choice.name} needs support, the p-values that each test can attain; see jaxmt.fisher")

    def corrected(p: Data) -> Result:
        if checks.is_traced([p, alpha, weights, choice.method.is_valid()]):
            from jaxmt.correction.traced import correct_traced

            return correct_traced(p, choice, alpha, axis, weights, groups)
        return correct_concrete(p, choice, checks.level(alpha), axis, weights, groups)

    if interim is not None:
        refuse_assumptions(choice)
        return interim.corrected(corrected)
    return corrected(p) if tests_made is None else replace(corrected(p), n=cast(Count, tests_made))
