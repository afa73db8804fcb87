"""A posterior's predictions as one plain torch module."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, fx, nn

from fedlangevin.data.encoding import Encoding
from fedlangevin.data.names import INPUTS, Names
from fedlangevin.data.trees import Fields, Tree, TreeEncoding
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods import Gaussian
from fedlangevin.networks.network import Network
from fedlangevin.networks.tensors import move_attributes


def served_copy(network: Network, x: Tensor, statistics: Tensor) -> nn.Module:
    """Return a module on the host that holds one draw, with its layers set for prediction."""
    model = network.model
    member = model.original().requires_grad_(False).cpu()
    move_attributes(member, torch.device("cpu"))
    own = dict(member.named_parameters()) | dict(member.named_buffers())
    for name, drawn in model.swapper.as_used(model.tensors(x, statistics)).items():
        own[name].copy_(drawn)
    for layer in model.usage.switched(member):
        layer.training = False
    return member


class Ensemble(nn.Module):
    """A copy of the model for each draw, and the average of their predictions.

    The copies share their large frozen weights, and keep their modes whatever is called.
    """

    def __init__(
        self,
        network: Network,
        encoding: Encoding,
        names: Names,
        draws: Iterable[tuple[Tensor, Tensor]],
        logit_scale: float,
    ) -> None:
        super().__init__()
        model, self.members = network.model, nn.ModuleList()
        self._likelihood, self._learned = network.likelihood, model.of_likelihood
        self._encoding, self._logit_scale, self._of_draws = encoding, logit_scale, []
        self._floats, self._names = model.dtype, names
        for x, statistics in draws:
            self.members.append(served_copy(network, x, statistics))
            self._of_draws.append(model.parameters.unflatten(x) if self._learned.tensors else {})
        self._usage, self._shape = model.usage, network.engine.task.output_shape
        self._casts = not network.keeps_type
        self._takes_tokens = (
            network.keeps_type and self._likelihood.to_json().get("class_dim") == -1
        )
        for name in ("mean", "std") if encoding.pixels else ():
            values = 255 * torch.tensor(getattr(encoding.pixels, name), dtype=model.dtype)
            self.register_buffer(f"pixel_{name}", values[:, None, None])
        self.training = self.members.training = False

    def train(self, mode: bool = True) -> "Ensemble":
        return self

    def forward(self, inputs: Any) -> Tensor:
        """Return what `Run.predict` gives for these inputs, in float64."""
        prepared, each = self._prepared(inputs), list[dict[str, Tensor]]()
        for member, values in zip(self.members, self._of_draws, strict=True):
            with self._usage.predicting():
                returned = prepared.clone().feed(member, self._floats)
            outputs = self._usage.tensor_of(returned).double()
            outputs = (
                outputs
                if self._shape is None or self._takes_tokens
                else outputs.reshape(-1, *self._shape)
            )
            with self._learned.at(values):
                each.append(self._summary(outputs))
        averages = {}
        for name in each[0]:
            stacked, is_log = torch.stack([one[name] for one in each]), name.startswith("log_")
            averages[name] = (
                stacked.logsumexp(0) - math.log(len(each)) if is_log else stacked.mean(0)
            )
        if self._logit_scale != 1:
            scaled = self._logit_scale * averages["log_probabilities"]
            averages["log_probabilities"] = scaled.log_softmax(1)
        return self._likelihood.prediction(averages)

    def _summary(self, outputs: Tensor) -> dict[str, Tensor]:
        # A Gaussian's noise is not needed, and its cached constants must not be made in an export.
        if type(self._likelihood) is Gaussian:
            return {"mean": self._likelihood.predicted(outputs)}
        summaries = self._likelihood.summarise(outputs, None)
        return {name: values for name, values in summaries.items() if name != "entropy"}

    def _prepared(self, inputs: Any) -> Tree:
        encoding, inputs = self._encoding, self._names.ordered(inputs, INPUTS, "The data")
        if isinstance(encoding, Fields | TreeEncoding):
            return Tree.whole(inputs, 0)
        if not isinstance(inputs, Tensor):
            inputs = encoding.encode(inputs).to(next(self.parameters()).device)
        elif not self._takes_tokens and (inputs := encoding.encode_in_graph(inputs)).shape[
            1:
        ] != tuple(encoding.shape):
            raise InputError(f"This module takes inputs of shape {['examples', *encoding.shape]}.")
        if encoding.pixels is not None:
            inputs = (inputs.to(self._floats) - self.pixel_mean) / self.pixel_std
        return Tree.whole(inputs.to(self._floats) if self._casts else inputs, 0)


def untie_from_device(program: torch.export.ExportedProgram) -> bool:
    """Remove from a program the needless steps that name the device on which it was traced.

    Return whether none is left, and no constant, so that its module's `to` moves all of it.
    """
    is_free = not any(isinstance(c, Tensor) and c.ndim for c in program.constants.values())
    for part in program.graph_module.modules():
        if isinstance(part, fx.GraphModule):
            for node in list(part.graph.nodes):
                if not any(
                    isinstance(a, torch.device) for a in (*node.args, *node.kwargs.values())
                ):
                    continue
                if node.users:
                    is_free = False
                else:  # Mostly an assertion, which the export puts before every change of type.
                    part.graph.erase_node(node)
            part.recompile()
    return is_free
