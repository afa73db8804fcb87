"""Models whose parameters are coefficients that a person can read."""

import math
from collections.abc import Sequence

from torch import Tensor, nn


class Linear(nn.Linear):
    """Linear regression on the flattened input, starting from zero."""

    def __init__(self, input_shape: Sequence[int], outputs: int) -> None:
        super().__init__(math.prod(input_shape), outputs)
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.flatten(1))


class Logistic(Linear):
    """Logistic regression. The first class has logit 0, so coefficients are log-odds against it."""

    def __init__(self, input_shape: Sequence[int], outputs: int) -> None:
        super().__init__(input_shape, outputs - 1)

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.pad(super().forward(input), (1, 0))
