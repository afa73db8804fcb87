"""How a module is called and read, so that sampling, prediction and serving are one function.

It is found once, before sampling, and the run folder keeps it.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fedlangevin.networks.outputs import Members, logits_of, members_of

_DROPOUTS = (
    *(F.dropout, F.dropout1d, F.dropout2d, F.dropout3d, F.alpha_dropout, F.feature_alpha_dropout),
    *(torch.dropout, torch.alpha_dropout, torch.feature_dropout),
)
FUSED = {
    nn.TransformerEncoder: "use_nested_tensor",
    nn.TransformerEncoderLayer: "activation_relu_or_gelu",
}
"""Torch's layers with a fast path for inference, and the attribute that allows it.

That path is another function: for one, it puts zeros at the padded places.
"""


class WithoutDropout(TorchFunctionMode):
    """A context that turns off functional dropout, which ignores a module's evaluation mode."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function in _DROPOUTS:
            return args[0] if args else kwargs["input"]
        if function is F.scaled_dot_product_attention and "dropout_p" in kwargs:
            kwargs = kwargs | {"dropout_p": 0.0}
        return function(*args, **kwargs)


class _Watched(TorchFunctionMode):
    """A context that changes nothing. Torch's attention takes no fast path under any such mode."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*args, **(kwargs or {}))


@dataclass(frozen=True)
class Usage:
    """The defaults suit a run folder that has no record of it."""

    unfused: Sequence[str] = ()
    """The layers that are sampled without torch's fast path, and so must never take it."""
    kept_training: Sequence[str] = ()
    """The layers that predict in training mode, since `eval()` makes them another function."""
    drops: bool | None = None
    """Whether there is dropout that evaluation mode leaves on. None stands for not known."""
    members: Members | None = None
    """What the likelihood reads, if it takes all of the outputs and not the logits alone."""
    rank: int = 0
    """How many dimensions the outputs of a batch have."""

    @classmethod
    def from_json(cls, described: dict[str, Any]) -> "Usage":
        shapes = described.get("members")
        return replace(cls(**described), members=Members(dict(shapes)) if shapes else None)

    def to_json(self) -> dict[str, Any]:
        members = self.members and list(map(list, self.members.shapes.items()))
        return vars(self) | {"members": members}

    def impose(self, module: nn.Module) -> None:
        """Set the layers of a private copy accordingly."""
        for name, layer in named_layers(module).items():
            layer.training |= name in self.kept_training
            for kind, switch in FUSED.items():
                if name in self.unfused and isinstance(layer, kind):
                    setattr(layer, switch, False)

    def switched(self, module: nn.Module) -> list[nn.Module]:
        """Return the layers that leave training mode for a prediction.

        Only their flag may be set: a layer's own `eval()` can merge an adapter into shared weights.
        """
        layers = named_layers(module).items()
        return [one for name, one in layers if one.training and name not in self.kept_training]

    def predicting(self) -> AbstractContextManager[Any]:
        return self.as_sampled() if self.drops is False else WithoutDropout()

    def as_sampled(self) -> AbstractContextManager[Any]:
        return _Watched() if self.unfused and not torch.is_grad_enabled() else nullcontext()

    def tensor_of(self, outputs: Any) -> Any:
        """Return the one tensor that stands for what the module has returned."""
        found = logits_of(outputs) if self.members is None else self.members.joined(outputs)
        if not (isinstance(found, Tensor) and found.ndim) and found is not outputs:
            found = next((one for _, one in members_of(outputs) if one.ndim), found)
        # A model that ends in `squeeze()` loses a dimension on one example.
        return found[None] if isinstance(found, Tensor) and found.ndim < self.rank else found


def named_layers(module: nn.Module) -> dict[str, nn.Module]:
    """Return the layers by names that are the same with and without `torch.compile`."""
    layers = module.named_modules()
    return {f"{name}.".replace("_orig_mod.", "")[:-1]: layer for name, layer in layers}
