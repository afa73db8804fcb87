"""How much of the machine's arithmetic a contender uses."""

import copy
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.timing import Result


def product(device: torch.device) -> Callable[[], object]:
    """A large product of float32 matrices stands for the peak."""
    matrix = torch.randn(_side(device), _side(device), device=device)
    return lambda: matrix @ matrix


def shares(
    model: str,
    seconds: dict[str, np.ndarray],
    gradients: dict[str, int],
    module: nn.Module,
    inputs: Tensor,
) -> Iterator[Result]:
    """The work is the textbook's, so kernels that skip some of it can pass 100%."""
    module = copy.deepcopy(module).to(inputs.device).eval()
    with FlopCounterMode(display=False) as counter:
        module(inputs).sum().backward()
    peak = 2 * _side(inputs.device) ** 3 / seconds["peak"]
    for name, count in gradients.items():
        share = 100 * count * counter.get_total_flops() / seconds[name] / peak
        yield Result(
            f"{model}, {name}: % of peak", share, detail=f"{np.median(peak) / 1e9:.0f} GFLOP/s"
        )


def _side(device: torch.device) -> int:
    return 1536 if device.type == "cpu" else 8192
