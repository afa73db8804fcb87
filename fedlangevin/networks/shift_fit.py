"""How well the model average predicts one client's targets, if all draws' outputs shift."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.errors import InputError
from fedlangevin.networks import adaptation
from fedlangevin.networks.heads import Head, has_classes, scored
from fedlangevin.networks.network import Network

Draw = tuple[Tensor, Tensor]

_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_FOR_THE_FEATURES = 4, 32, 8
_MOST_OUTPUTS = 2**23
"""Where the draws' outputs would be more numbers than this, the fit takes fewer draws."""
_ODDS_OF_LABEL_SHIFT = 20
_BOOSTS = (1.0, 1.1, 1.2, 1.3, 1.4, 1.5)


class ShiftFit:
    """The fit of a shift, which has a row for each example or token whose label is not ignored.

    `draws` gives at most so many draws, and `scale` is the run's logit scale.
    """

    def __init__(
        self,
        network: Network,
        head: Head,
        examples: Examples,
        draws: Callable[[int], list[Draw]],
        scale: float,
    ) -> None:
        self._network, self._head, self._inputs = network, head, examples.inputs
        self._scale, self._has_classes = scale, has_classes(network.likelihood)
        self._targets = network.likelihood.labels_of(examples.targets.cpu())
        count = len(head.features(network, draws(1)[0], examples.inputs))
        self._rows = torch.ones(count, dtype=torch.bool)
        if self._has_classes:
            if self._targets.numel() % count:
                raise InputError("personalise needs a label for each row of the last layer.")
            labels = self._targets.long().reshape(count, -1)
            self._rows = scored(network.likelihood, labels).all(1)
            self._targets = labels[self._rows]
        self.units = torch.ones(head.layer.out_features, dtype=torch.float64)
        """The unit of a shift: a logit of the average, or a standard deviation of the noise."""
        each = int(self._rows.sum()) * len(self.units)
        chosen = draws(min(max(_MOST_OUTPUTS // each, _FEWEST_DRAWS), _MOST_DRAWS))
        self._points = [x for x, _ in chosen]
        self._outputs = [self._outputs_of(draw) for draw in chosen]
        some = chosen[:: math.ceil(len(chosen) / _DRAWS_FOR_THE_FEATURES)]
        features = [adaptation.normalised(self.features(draw))[0] for draw in some]
        self._features = torch.cat(features, 1) / len(some) ** 0.5

    def features(self, draw: Draw) -> Tensor:
        return self._head.features(self._network, draw, self._inputs)[self._rows]

    def _outputs_of(self, draw: Draw) -> Tensor:
        outputs = self._head.outputs(self._network, draw, self._inputs)
        if not self._has_classes:
            return outputs
        return self._head.rows(self._network, outputs, len(self._rows))[self._rows]

    def modes(self, shares: Tensor | None) -> list[tuple[adaptation.Mode, Tensor]]:
        """Return the fitted modes, each with the label shift that it assumes, which may be 0."""
        no_shift = self.units.new_zeros(()).expand(len(self._features), len(self.units))
        if self._has_classes:
            self.units /= self._scale
        else:
            curvatures = self._by_chunk(self._curvature, no_shift).mean(0)
            self.units = curvatures.rsqrt().where(curvatures > 0, 1)
        found = [(mode, torch.zeros_like(self.units)) for mode in self._fitted(no_shift)]
        if shares is None or self._targets.shape[1] > 1:
            return found
        ratios = adaptation.label_shift(self._targets.flatten(), shares)
        wanted = (self._by_chunk(self._log_probabilities, no_shift) + ratios[0]).softmax(1)
        if len(shares) > len(self.units):  # The first class has no logit of its own.
            ratios = ratios[0][1:] - ratios[0][0], ratios[1][:, 1:] - ratios[1][:, :1]

        # Bayes' rule reweights the average. Draws that disagree must move further to give that.
        def likeness(boost: float) -> float:
            logs = self._by_chunk(self._log_probabilities, no_shift + boost * ratios[0])
            return float((wanted * logs).sum())

        boost = max(_BOOSTS, key=likeness)
        offset, odds = boost * ratios[0], math.log(_ODDS_OF_LABEL_SHIFT)
        # Shares may also differ because the inputs do, and then nothing should be shifted.
        return found + [
            (mode._replace(log_evidence=mode.log_evidence + odds), offset)
            for mode in self._fitted(boost * ratios[1])
        ]

    def _fitted(self, offsets: Tensor) -> list[adaptation.Mode]:
        return adaptation.modes(
            self._features,
            lambda shift: self._total_log_density(shift + offsets),
            lambda shift: self._by_chunk(self._curvature, shift + offsets),
            len(self.units),
        )

    def _by_chunk(self, function: Callable[[slice, Tensor], Tensor], shift: Tensor) -> Tensor:
        """Join the results of `function`, which takes some of the targets' rows and their shift."""
        places = len(shift) // len(self._targets)
        size = max(1, adaptation.AT_ONCE // (len(self._points) * self._outputs[0][0].numel()))
        return torch.cat(
            [
                function(slice(index * size, (index + 1) * size), own)
                for index, own in enumerate(shift.split(size * places))
            ]
        )

    def _total_log_density(self, shift: Tensor) -> Tensor:
        """Return the sum over the targets. Each chunk's graph is freed once it gave its slope."""
        if not shift.requires_grad:
            return self._by_chunk(self._log_density, shift).sum()
        totals = []

        def slope(rows: slice, own: Tensor) -> Tensor:
            total, found = adaptation.with_slope(partial(self._log_density, rows), own)
            totals.append(total)
            return found

        slopes = self._by_chunk(slope, shift.detach())
        return torch.stack(totals).sum() + ((shift - shift.detach()) * slopes).sum()

    def _log_probabilities(self, rows: slice, shift: Tensor) -> Tensor:
        summarise = self._network.likelihood.summarise
        each = self._by_draw(rows, shift, lambda out, _: summarise(out, None)["log_probabilities"])
        return (self._scale * each.logsumexp(0)).log_softmax(1)

    def _log_density(self, rows: slice, shift: Tensor) -> Tensor:
        if not self._has_classes:
            return (-self._by_draw(rows, shift, self._network.likelihood.nll)).logsumexp(0)
        logs = self._log_probabilities(rows, shift)
        return logs.gather(1, self._targets[rows].view(len(logs), 1, *logs.shape[2:]))

    def _curvature(self, rows: slice, shift: Tensor) -> Tensor:
        """Return the loss's second derivative in the shift of each output, for each row.

        For classes it is the expected curvature. Otherwise it is the mean over the draws, which
        takes one backward pass for each output.
        """
        if self._has_classes:
            p = self._log_probabilities(rows, shift).exp().flatten(1)[:, -len(self.units) :]
            return p * (1 - p)
        with torch.enable_grad():
            shift = shift.clone().requires_grad_()
            loss = self._by_draw(rows, shift, self._network.likelihood.nll)
            (slope,) = torch.autograd.grad(loss.mean(0).sum(), shift, create_graph=True)
            second = partial(
                torch.autograd.grad, inputs=shift, retain_graph=True, materialize_grads=True
            )
            columns = [
                second(column.sum() + 0 * shift.sum())[0][:, k] for k, column in enumerate(slope.T)
            ]
        return torch.stack(columns, 1).clamp(min=0)

    def _by_draw(
        self, rows: slice, shift: Tensor, function: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Apply `function` to the shifted outputs and the targets, as `[draws, rows, ...]`.

        If the likelihood has parameters of its own, each draw uses its own values of them.
        """
        network, count, targets = self._network, len(self._points), self._targets[rows]
        outputs = torch.cat([own[rows] for own in self._outputs])
        outputs = self._head.shifted(network, outputs, (shift * self.units).repeat(count, 1))
        if not network.model.of_likelihood.tensors:
            return function(outputs, torch.cat([targets] * count)).unflatten(0, (count, -1))
        each = []
        for x, own in zip(self._points, outputs.chunk(count), strict=True):
            with network.likelihood_at(x), torch.set_grad_enabled(own.requires_grad):
                each.append(function(own, targets))
        return torch.stack(each)
