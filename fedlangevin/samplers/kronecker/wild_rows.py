"""Training without the few rows of a table whose gradients would drown all the others'."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.networks.batches import TensorSource
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.rough_inputs import wild_cells
from fedlangevin.potentials.base import Batch, Potential

log = logging.getLogger(__name__)

_MOST_WILD = 0.05
"""If more of a client's rows have a wild cell, its data is heavy-tailed by nature."""


def mask_of(potential: Potential) -> Tensor | None:
    """Return a mask of the block's rows that have a wild cell, if it is a table that has any."""
    if not isinstance(potential, NetworkPotential) or type(potential.source) is not TensorSource:
        return None
    inputs, network = potential.source.examples().inputs, potential.network
    is_table = inputs.ndim == 2 and inputs.is_floating_point() and not network.keeps_type
    if (
        not is_table
        or not isinstance(network.engine.task.example_inputs, Tensor)
        or not len(inputs)
    ):
        return None
    each = [wild_cells(own[None])[0][0].any(1) for own in inputs.split(potential.local_sizes)]
    is_wild = torch.cat([own & (own.float().mean() <= _MOST_WILD) for own in each])
    return is_wild if is_wild.any() else None


def warn_of(is_wild: Tensor, are_left_out: bool) -> None:
    said = (
        "%d training row(s) have an input far from all its other values. If those are errors, or a "
        "code for unknown, correct them; otherwise take that input's logarithm."
    )
    log.warning(said + " This run leaves those rows out." * are_left_out, int(is_wild.sum()))


def batches_without(
    is_wild: Tensor, potential: NetworkPotential, draw: Callable[[Potential], Callable[..., Batch]]
) -> Callable[..., Batch]:
    """Return the batches that `draw` makes of the potential, with no weight on the wild rows."""
    data, network = potential.source.data, potential.network
    marked = data.examples.inputs.masked_fill(is_wild[:, None], torch.nan)
    source = TensorSource(replace(data, examples=Examples(marked, data.examples.targets)), network)
    batches = draw(NetworkPotential(network, source, potential.prior))

    def batch_at(*place: Any) -> Batch:
        batch = batches(*place)
        weights = batch.weights * ~batch.inputs[..., 0].isnan()
        return batch._replace(inputs=batch.inputs.nan_to_num(), weights=weights)

    return batch_at
