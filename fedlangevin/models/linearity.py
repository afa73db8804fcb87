"""Whether a module is a linear model."""

from torch import nn

from fedlangevin.models.networks import Linear, Logistic


def is_linear(module: nn.Module) -> bool:
    """Whether the outputs are certainly linear in the parameters, as `Exact` and whitening need.

    A subclass or a wrapper does not count, since its `forward` may do anything.
    """
    return type(module) in (Linear, Logistic, nn.Linear)


def has_one_linear_layer(module: nn.Module) -> bool:
    """Whether all parameters are in one `nn.Linear`, whatever the module does around it.

    Such a model may not be linear, but it has no hidden layer, so `sample` does not give it a
    network's sampler and prior.
    """
    layers = [layer for layer in module.modules() if list(layer.parameters(recurse=False))]
    return len(layers) == 1 and isinstance(layers[0], nn.Linear)
