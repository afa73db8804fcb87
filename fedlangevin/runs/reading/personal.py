"""One client's own posterior: the global draws, each with its last layer moved."""

from collections.abc import Iterator

import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.networks import adaptation
from fedlangevin.networks.heads import Head
from fedlangevin.networks.shift_fit import ShiftFit
from fedlangevin.randomness import generator
from fedlangevin.runs.reading.stored import StoredPosterior


class PersonalPosterior(StoredPosterior):
    """The global posterior with each draw's last layer adapted to one client's examples.

    It keeps only the changes in memory, and reads the draws as the global posterior does.
    """

    def __init__(self, shared: StoredPosterior, examples: Examples) -> None:
        shared.network.check(examples.inputs, examples.targets)
        vars(self).update(vars(shared))  # This includes the network that it has just built.
        self._shared, self._changes = shared, list[tuple[Tensor, Tensor]]()
        self._head = Head.of(shared.network, examples.inputs)
        if not self._head.is_sampled(shared.network.model):
            vars(self)["_network"] = shared.network_of(self._head.opened(shared.network.model))
            self._head = Head.of(self.network, examples.inputs)
        network, count = self.network, shared.count
        self._head.check(network, next(self.each_draw()), examples.inputs)
        fit = ShiftFit(network, self._head, examples, self._at_most, self.logit_scale)
        modes, offsets = zip(*fit.modes(self._label_shares()), strict=True)
        weights = torch.tensor([mode.log_evidence for mode in modes]).softmax(0)
        shares = torch.from_numpy((generator(0, "scales").permutation(count) + 0.5) / count)
        places = torch.searchsorted(weights.cumsum(0), shares).clamp(max=len(modes) - 1)
        changes = []
        for draw, place in zip(self.each_draw(), places.tolist(), strict=True):
            weight, bias = adaptation.change(fit.features(draw), modes[place])
            changes.append(
                (
                    (weight * fit.units[:, None]).float(),
                    ((bias + offsets[place]) * fit.units).float(),
                )
            )
        self._changes, scales = changes, torch.tensor([mode[:2] for mode in modes])
        self.learned = {
            "examples": len(examples),
            "weight_scale": float(weights @ scales[:, 0]),
            "bias_scale": float(weights @ scales[:, 1]),
            "label_shift": float((weights.double() @ torch.stack(offsets)).abs().max()),
        }

    def _at_most(self, count: int) -> list[tuple[Tensor, Tensor]]:
        return self.evenly(min(count, self.count))

    def _label_shares(self) -> Tensor | None:
        """Return each label's share of the training examples, if every client told its counts."""
        counts = self.record.get("label_counts")
        if not counts or None in counts or not self.network.likelihood.classifies:
            return None
        totals = torch.tensor(counts).sum(0).double() + 1
        return totals / totals.sum()

    def draws(self) -> Iterator[tuple[Tensor, Tensor]]:
        old, new, changes = self._shared.network.model, self.network.model, iter(self._changes)
        for x, statistics in self._shared.draws():
            if new is not old:
                x = torch.stack(
                    [new.flatten(new.named_tensors | old.parameters.unflatten(p))[0] for p in x]
                )
            if self._changes:
                x = torch.stack([self._head.moved(new, point, *next(changes)) for point in x])
            yield x, statistics

    def read(self, name: str) -> Tensor:
        return torch.stack([x for x, _ in self.draws()], 1) if name == "x" else super().read(name)
