"""Logistic regression's gradient, written out: autograd would cost more than the arithmetic."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.devices import product
from fedlangevin.models.networks import Logistic
from fedlangevin.networks.engines.base import Engine, EngineSpec, UnsupportedError, refuse_patches
from fedlangevin.potentials.base import Batch


class ClosedFormEngine(Engine):
    name, can_replay = "closed_form", True

    def __init__(self, task: EngineSpec) -> None:
        super().__init__(task)
        module = task.model.module
        if type(module) is not Logistic or task.likelihood.formula != "cross_entropy":
            raise UnsupportedError("it is for the built-in logistic model and likelihood only")
        refuse_patches(module)
        if list(task.model.parameters.shapes) != ["weight", "bias"]:
            raise UnsupportedError("a weight or a bias is frozen or missing")
        self._logits = module.out_features

    def outputs(self, x: Tensor, statistics: Tensor, inputs: Tensor) -> Tensor:
        weight = x[:, : -self._logits].unflatten(1, (self._logits, -1))
        logits = torch.baddbmm(x[:, None, -self._logits :], inputs.flatten(2), weight.mT)
        return F.pad(logits, (1, 0))

    def gradient(
        self, x: Tensor, statistics: Tensor, batch: Batch, prior_precision: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        differentiate = self._two_classes if self._logits == 1 else self._many_classes
        errors, losses = differentiate(x, batch)
        gradient = torch.cat(
            [product(errors, batch.inputs.flatten(2)).flatten(1), errors.sum(2)], 1
        )
        return gradient.add_(x, alpha=prior_precision), losses

    def _two_classes(self, x: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        logits = product(x[:, None, :-1], batch.inputs.flatten(2).mT)[:, 0].add_(x[:, -1:])
        labels = batch.targets.to(x.dtype)
        losses = F.binary_cross_entropy_with_logits(logits, labels, batch.weights, reduction="none")
        return logits.sigmoid_().sub_(labels).mul_(batch.weights)[:, None], losses.sum(1)

    def _many_classes(self, x: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        # Classes go before examples: reductions over a short last dimension are slow.
        log_probabilities = self.outputs(x, x[:, :0], batch.inputs).mT.log_softmax(1)
        labels, weights = batch.targets[:, None], batch.weights[:, None]
        losses = -(log_probabilities.gather(1, labels) * weights).sum((1, 2))
        errors = (log_probabilities.exp_() * weights).scatter_add_(1, labels, -weights)[:, 1:]
        return errors, losses
