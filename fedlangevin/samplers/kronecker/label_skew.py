"""How far the clients' labels differ, which limits the local steps that they can take."""

import numpy as np
import torch
from torch import Tensor

from fedlangevin.federation.label_counts import label_counts
from fedlangevin.federation.tasks import SUM, Site, task
from fedlangevin.federation.transport import Transport

_MOST_CLASSES = 1000
_CONTROL_RATE = 0.15


def rate_share(skew: float) -> float:
    """Return the share of the usual rate at which clients of this skew stay stable."""
    return float(np.interp(skew, [0.25, 0.6, 1], [1, 0.62, 0.33]))


def useful_steps_a_round(skew: float) -> float:
    """Return the steps a round that a run should reach, even if that makes it longer.

    Clients that hold one or two labels did worse with four steps than with 2.5.
    """
    return float(np.interp(skew, [0.65, 0.7], [4, 2.5]))


def control_rate(skew: float, steps_a_round: float) -> float:
    """Return α. Control variates that follow the gradients faster make the clients unstable.

    But a client of one label leans wholly on its control variate, and few steps leave it stable.
    """
    by_skew = np.interp(skew, [0.7, 1], [0, 1])
    by_steps = np.interp(steps_a_round, [2.5, 8], [1, 0])
    return _CONTROL_RATE * (1 + float(by_skew * by_steps))


def measured(clients: Transport) -> float:
    """Return the share of a label's entropy that knowing its client removes, from 0 to 1."""
    outputs = clients.site.network.probe_outputs
    if outputs.ndim != 2 or outputs.shape[1] > _MOST_CLASSES:
        return 0.0
    sums = clients.sum(label_entropy, max(2, outputs.shape[1]))[0, 0].cpu().double()
    pooled = float(_summed_entropy(sums[1:]))
    return 1 - float(sums[0]) / pooled if pooled > 0 else 0.0


def _summed_entropy(counts: Tensor) -> Tensor:
    return -torch.xlogy(counts, counts / counts.sum().clamp(min=1)).sum()


@task(SUM, "The count of each label, and their entropy", when="At KroneckerFALD's start")
def label_entropy(site: Site, classes: int) -> Tensor:
    """Return `[1, clients, 1 + classes]`, with zeros for a client that withholds any count."""
    each = [torch.zeros(classes) if c is None else c.float() for c in label_counts(site, classes)]
    return torch.stack([torch.cat([_summed_entropy(c)[None], c]) for c in each])[None]
