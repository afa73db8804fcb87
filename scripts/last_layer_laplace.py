"""A baseline: the Laplace approximation over a classifier's last layer, on the pooled data."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_PRECISIONS = [10 ** (power / 2) for power in range(-4, 11)]
_DRAWS = 200


def predict(
    head: nn.Linear, train: Tensor, validation: tuple[Tensor, Tensor], test: Tensor
) -> Tensor:
    """The test features' probabilities, under the full Gauss–Newton matrix of the training ones.

    The validation features and labels choose the prior's precision, and whether to integrate by
    the probit approximation or by sampling.
    """
    weights = torch.cat([head.weight, head.bias[:, None]], 1).detach().double()
    train, held, test = (
        F.pad(part.double(), (0, 1), value=1.0) for part in (train, validation[0], test)
    )
    p = (train @ weights.T).softmax(1)
    scaled = (p[:, :, None] * train[:, None]).flatten(1)
    curvature = (
        torch.block_diag(*((train.T * column) @ train for column in p.T)) - scaled.T @ scaled
    )
    values, vectors = torch.linalg.eigh(curvature)
    by_class = vectors.unflatten(0, weights.shape)
    normal = torch.randn(len(values), _DRAWS, generator=torch.Generator().manual_seed(0)).double()

    def probabilities(features: Tensor, precision: float, by_sampling: bool) -> Tensor:
        root, logits = by_class * (values.clamp(min=0) + precision).rsqrt(), features @ weights.T
        if by_sampling:
            return (logits + (features @ (root @ normal)).permute(2, 1, 0)).softmax(2).mean(0)
        variances = ((features @ (root @ root.mT)) * features).sum(2).T
        return (logits * (1 + math.pi / 8 * variances).rsqrt()).softmax(1)

    def loss(choice: tuple[float, bool]) -> float:
        return float(F.nll_loss(probabilities(held, *choice).log(), validation[1]))

    choices = [
        (precision, by_sampling) for precision in _PRECISIONS for by_sampling in (False, True)
    ]
    return probabilities(test, *min(choices, key=loss))
