"""Whether a model and a likelihood are still those with which a run began."""

import math
from contextlib import suppress

import numpy as np
from torch import Tensor, nn

from fedlangevin.potentials.empirical import NetworkPotential
from fedlangevin.randomness import Stream, derive, seeded_globally
from fedlangevin.transports.base import Transport
from fedlangevin.transports.site import Site, on_clients

_SPREADS = (0.0, 0.3, 4.0)
"""Of the trial points about x, in x's own scale. The far ones show where activations saturate."""
_BATCH, _CHUNK_NUMBERS = 8, 2**22


def layers_of(module: nn.Module) -> str:
    """A digest of torch's own layers in the module, and of their settings that are not shapes."""
    described = [
        (type(layer).__name__, sorted(i for i in vars(layer).items() if type(i[1]) in (float, str)))
        for layer in module.modules()
        if type(layer).__module__.startswith("torch.") and not any(layer.children())
    ]
    return f"{derive(described):016x}"


def behaviour(transport: Transport, x: Tensor, statistics: Tensor) -> Tensor:
    """Each client's losses at fixed points about the first chain's x, which stand for its code."""
    return transport.gather(trial_losses, x[:1], statistics[:1])[0].cpu()


@on_clients
def trial_losses(site: Site, x: Tensor, statistics: Tensor) -> Tensor:
    potential = site.potential.given(site.potential.prior, statistics)
    assert isinstance(potential, NetworkPotential)
    batch, x = potential.batches(derive("behaviour"), 1, _BATCH)(0), x[None]
    (inputs, targets), sizes = potential.data(), potential.local_sizes
    scale = x.square().mean().sqrt().clamp(min=0.05)
    noise = Stream(0, "behaviour").normal_like(0, x) * scale
    network, losses = potential.network, x.new_full((1, len(sizes), len(_SPREADS) + 1), math.nan)
    with potential.unrounded():
        for index, spread in enumerate(_SPREADS):
            with _outside_its_domain():
                loss = potential.estimate(x + spread * noise, batch).loss
                losses[..., index] = math.nan if loss is None else loss
        outputs = network.outputs(x[0, 0], statistics[0], inputs[np.cumsum(sizes) - sizes])
    # The likelihood meets every target, since it may treat a rare one differently.
    chunk = max(1, _CHUNK_NUMBERS // outputs[0].numel())
    with network.likelihood_at(x[0, 0]) as likelihood, seeded_globally(0, potential.device):
        for client, (row, labels) in enumerate(
            zip(outputs, targets.cpu().split(sizes), strict=True)
        ):
            with _outside_its_domain():
                pairs = [(row.expand(len(y), *row.shape).clone(), y) for y in labels.split(chunk)]
                losses[0, client, -1] = sum(float(likelihood.nll(*pair).sum()) for pair in pairs)
    return losses


def _outside_its_domain() -> suppress:
    """A trial point may give a negative scale or rate. Its loss then stays NaN."""
    return suppress(ValueError, RuntimeError)
