"""The one table from a model's name to its class."""

from torchstap._fixed.model import Fixed
from torchstap._hdp.model import Hdp
from torchstap._model.interfaces import Model

MODELS: dict[str, type[Model]] = {model.name: model for model in (Hdp, Fixed)}
