"""Ready metrics for `simulate` and `sweep`, and goals for `plan`. Each is a function of one replicate."""

import numpy as np

from jaxmt._jax.types import Array, ArrayT

__all__ = ["all_effects", "any_effect", "each"]


def each(reject: ArrayT, null: ArrayT) -> ArrayT:
    """Each hypothesis's own rejection, whose mean is its power, or for a null its error rate.

    Args:
        reject: a boolean for each hypothesis.
        null: True where there is no effect.

    Returns:
        A boolean for each hypothesis.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(3, None, [3, 0, 4])
        >>> study = jaxmt.simulate("holm", model, alpha=0.05, metrics={"each": jaxmt.metrics.each})
        >>> study.metrics["each"].round(1)
        array([[0.8, 0. , 1. ]])
    """
    return reject


def any_effect(reject: ArrayT, null: ArrayT) -> Array | np.bool_:
    """Whether at least one real effect is found.

    Args:
        reject: a boolean for each hypothesis.
        null: True where there is no effect.

    Returns:
        A boolean, which is False if there is no effect.

    Examples:
        >>> import jaxmt, numpy as np
        >>> bool(jaxmt.metrics.any_effect(np.array([True, False]), np.array([True, False])))
        False
    """
    return (reject & ~null).any()


def all_effects(reject: ArrayT, null: ArrayT) -> Array | np.bool_:
    """Whether no real effect is missed.

    Args:
        reject: a boolean for each hypothesis.
        null: True where there is no effect.

    Returns:
        A boolean, which is True if there is no effect.

    Examples:
        >>> import jaxmt, numpy as np
        >>> bool(jaxmt.metrics.all_effects(np.array([False, True]), np.array([True, False])))
        True
    """
    return (reject | null).all()
