"""Finding a client whose inputs are on another scale than the others', from a sum of counts."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.streamed import in_memory
from fedlangevin.federation.tasks import EACH, SUM, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential

log = logging.getLogger(__name__)

_OCTAVES, _WIDEST_GAP = 64, 4
"""Sizes are counted by powers of two. Clients that are over 2⁴ from all others are unusual."""
_MEASURED_ROWS, _LEAST_ROWS, _MOST_NAMED = 32, 10, 5


def unusual_clients(clients: Transport, names: Sequence[str]) -> list[int]:
    """Return the clients whose inputs are far larger or smaller than most, and warn of them.

    Under secure aggregation the warning names nobody, and none is returned.
    """
    network = clients.site.network
    example = network.engine.task.example_inputs
    is_plain = isinstance(example, Tensor) and example.layout == torch.strided
    if clients.clients < 2 or not is_plain or network.keeps_type or network.pixels is not None:
        return []
    with clients.charging(clients.monitoring):
        counts = clients.sum(input_size_counts)[0, 0].cpu().numpy()
        filled = np.flatnonzero(counts > 0.5)
        groups = np.split(filled, np.flatnonzero(np.diff(filled) > _WIDEST_GAP) + 1)
        if len(groups) == 1:
            return []
        usual = max(groups, key=lambda group: counts[group].sum())
        odd = []
        if not clients.site.is_masked:
            octaves = clients.gather(input_sizes)[0, :, 0].tolist()
            odd = [c for c, octave in enumerate(octaves) if octave >= 0 and octave not in usual]
    others = np.setdiff1d(filled, usual)
    log.warning(
        "The inputs of %s are on another scale than the other clients': about %.0g in size, beside "
        "%.0g. Check their units, and whether all were divided alike, as pixels are by 255.",
        ", ".join(f"client {names[client]!r}" for client in odd[:_MOST_NAMED]) or "some client",
        *(2.0 ** (group[counts[group].argmax()] - _OCTAVES // 2) for group in (others, usual)),
    )
    return odd


@task(SUM, "The size of its inputs, as a power of two", when="At each start")
def input_size_counts(site: Site) -> Tensor:
    """Return `[1, clients, octaves]`, with each client's number of rows at its inputs' size."""
    is_at = input_sizes(site) == torch.arange(_OCTAVES)
    return is_at.double() * torch.tensor(site.potential.local_sizes)[:, None]


@task(EACH, "The size of its inputs, as a power of two", when="If some client's is unusual")
def input_sizes(site: Site) -> Tensor:
    """Return each client's octave, `[1, clients, 1]`, or −1 where too few rows tell of it."""
    potential, octaves, first = as_kind(NetworkPotential, site.potential), [], 0
    for size in potential.local_sizes:
        octave = -1
        if size >= _LEAST_ROWS:
            rows = first + np.linspace(0, size - 1, min(size, _MEASURED_ROWS)).astype(int)
            inputs = in_memory(potential.source.examples(rows).inputs).cpu().double()
            if (typical := inputs.reshape(len(rows), -1).square().mean(1).sqrt().median()) > 0:
                octave = int((typical.log2().round() + _OCTAVES // 2).clamp(0, _OCTAVES - 1))
        octaves.append(octave)
        first += size
    return torch.tensor(octaves)[None, :, None]
