"""The models, which users reach as `jaxmt.models`."""

from jaxmt.power.models.base import Custom, Model
from jaxmt.power.models.effects import RandomEffect
from jaxmt.power.models.factor import Factor
from jaxmt.power.models.generated import Generated
from jaxmt.power.models.least_favorable import LeastFavorable
from jaxmt.power.models.shifted import AR1, Blocks, Correlated, Equicorrelated, Shifted, StudentT

__all__ = [
    "AR1",
    "Blocks",
    "Correlated",
    "Custom",
    "Equicorrelated",
    "Factor",
    "Generated",
    "LeastFavorable",
    "Model",
    "RandomEffect",
    "Shifted",
    "StudentT",
]
