"""The built-in models. Each takes the shape of one input and the number of outputs."""

from fedlangevin.models.language import huggingface
from fedlangevin.models.networks import Linear, Logistic, lenet5, mlp, resnet20
from fedlangevin.models.pretrained import timm

__all__ = ["Linear", "Logistic", "huggingface", "lenet5", "mlp", "resnet20", "timm"]
