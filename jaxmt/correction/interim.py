"""`correct` with looks: the method runs on the sequential p-values of each look so far."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._jax.arrays import namespace
from jaxmt._jax.context import context_for
from jaxmt._jax.types import Array, Data
from jaxmt.core.scales import Scale
from jaxmt.correction.result import Result
from jaxmt.graphs.arguments import as_numbers, labels_along
from jaxmt.methods.choice import Choice
from jaxmt.methods.kinds import NO_CLAIM
from jaxmt.sequential.looks import LOOKS_ASSUME, Looks, check_looks


def refuse_assumptions(choice: Choice) -> None:
    """Refuse a method that assumes independence or positive dependence.

    Under a free stop BH errs in 0.060 at a level of 0.05, even with independent tests.
    """
    if choice.assumes not in (None, NO_CLAIM):
        raise ValueError(
            f"{choice.name} assumes {choice.assumes}, and sequential p-values need not be so when one may stop at "
            "any look. With looks, use a method that holds under any dependence: 'by' for the FDR, or 'holm' for the "
            "FWER"
        )


class Interim(NamedTuple):
    """The evidence so far, as (..., hypothesis, look)."""

    labelled: Data  # the p-values as they were given
    sequential: Array  # as plain p-values
    scale: Scale
    looks: Looks
    names: tuple[str, ...] | None  # of the hypotheses, if the p-values have no labels

    @staticmethod
    def of(p: Data, looks: Looks, scale: Scale, names: tuple[str, ...] | None) -> "Interim":
        """Compute the sequential p-values. `names` are the method's, in whose order a plain array is."""
        check_looks(looks)
        values = as_numbers(p, "p-values")
        if values.ndim < 2:
            raise ValueError(
                f"with looks, p must have a row for each hypothesis and a column for each look so far, as (n, k); got "
                f"shape {values.shape}. For the first look pass p[:, None], and for one hypothesis [p]"
            )
        has_labels = labels_along(p, values.ndim - 2) is not None
        looks = (looks if has_labels else looks._in_order_of(names, "the method"))._matched_to(p, values.shape)
        values = values if checks.is_traced(values) else scale.check(np.asarray(values))
        with context_for(checks.is_traced(values)):
            sequential = looks.sequential(scale.to_p(scale.flip(cast(np.ndarray, values))))
        return Interim(p, sequential, scale, looks, None if has_labels else looks.names or names)

    def at(self, look: int) -> Data:
        """The sequential p-values at one look, on the user's scale and with any labels."""
        values = self.scale.flip(self.scale.of(self.sequential[..., look]))
        if checks.is_traced(values):  # NaN stands for what a concrete call refuses, and must not count as missing
            return cast(Array, namespace(values).where(values == values, values, self.scale.flip(np.inf)))
        if containers.axes_of(self.labelled) is None:
            return values
        return containers.per_family(self.labelled, np.asarray(values), self.sequential.shape, self.sequential.ndim - 1)

    def corrected(self, correct: Callable[[Data], Result]) -> Result:
        """The latest look's result, with the look at which each hypothesis fell."""
        results = [correct(self.at(look)) for look in range(self.sequential.shape[-1])]
        latest, is_traced = results[-1], checks.is_traced(results[-1].reject)
        with context_for(is_traced):
            xp = namespace(latest.reject) if is_traced else np
            rejected, sequential = xp.stack([xp.asarray(each.reject) for each in results], -1), self.sequential
            first = rejected.argmax(axis=-1)
            evidence = xp.take_along_axis(xp.asarray(sequential), first[..., None], -1)
            looks = (xp.where(rejected[..., -1], 1 + each, 0) for each in (first, (sequential <= evidence).argmax(-1)))
            look, evidence_look = (each if is_traced else containers.like(latest.p, each) for each in looks)
        return replace(
            latest,
            look=look,
            evidence_look=evidence_look,
            assumes=latest.assumes or LOOKS_ASSUME,
            _looks=(len(results), self.looks.count),
            _names=self.names,
        )
