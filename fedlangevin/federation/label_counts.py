"""Each client's count of each label, as far as its site's policy lets it be told."""

import torch
from torch import Tensor

from fedlangevin.federation.tasks import Site, as_kind
from fedlangevin.networks.potential import NetworkPotential


def label_counts(site: Site, classes: int) -> list[Tensor | None]:
    """Return the counts of each of the site's clients, or None for one that withholds any.

    A negative label marks a position that the loss ignores, so it is not counted.
    """
    found: list[Tensor | None] = []
    for client in as_kind(NetworkPotential, site.potential).source.data.each():
        # With no classes the targets are no labels, and may be large.
        labels = client.targets.cpu().flatten().long() if classes else torch.zeros(0).long()
        counts = labels[(labels >= 0) & (labels < classes)].bincount(minlength=classes)
        is_withheld = site.policy is not None and any(map(site.withholds, counts.tolist()))
        found.append(None if is_withheld else counts)
    return found
