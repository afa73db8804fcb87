"""A causal language model's likelihood, under Hugging Face's convention for its labels."""

import logging
from collections.abc import Mapping
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from fedlangevin.data.sequences import IDS, IGNORED
from fedlangevin.data.trees import Fields, Tree
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.likelihoods.categorical import Categorical

log = logging.getLogger(__name__)


class NextToken(Categorical):
    """The labels are a copy of the tokens, and each position's logits predict the next label.

    A run chooses this by itself, for a causal model of Hugging Face's whose labels are such a copy.
    """

    name = "next_token"
    classifies = False
    scales_logits = True

    def __init__(self, *, class_weights: list[float] | None = None) -> None:
        super().__init__(class_weights=class_weights, ignore_index=IGNORED, class_dim=-1)

    def labels_of(self, targets: Tensor) -> Tensor:
        return F.pad(targets[..., 1:], (0, 1), value=IGNORED)


def transformer_in(module: nn.Module) -> Any:
    """Return the outermost model of Hugging Face's in this module, or None."""
    found = (layer for layer in module.modules() if hasattr(type(layer), "can_generate"))
    return next(found, None)


def causal_model_in(module: nn.Module) -> Any:
    """Return the module's Hugging Face model if that predicts each next token, or None."""
    model = transformer_in(module)
    is_causal = model is not None and model.can_generate() and not model.config.is_encoder_decoder
    return model if is_causal else None


def tokens_in(inputs: Any, fields: Fields | None) -> Tensor | None:
    """Return the token ids among a batch's inputs, or None if it has none."""
    content = inputs.content if isinstance(inputs, Tree) else inputs
    if fields is not None and isinstance(inputs, Tensor):
        content = dict(zip(fields.names or (IDS,), fields.split(inputs), strict=False))
    if isinstance(content, Mapping | tuple):
        content = content.get(IDS) if isinstance(content, Mapping) else content[0]
    if not isinstance(content, Tensor) or content.ndim != 2:
        return None
    return content.cpu()[inputs.wanted if isinstance(inputs, Tree) else slice(None)]


def copies_tokens(tokens: Tensor | None, targets: Tensor) -> bool | None:
    """Whether the labels that count are the tokens at their own places; None if nothing tells."""
    if tokens is None or targets.ndim != 2 or targets.is_floating_point():
        return None
    width = min(tokens.shape[1], targets.shape[1])
    tokens, labels = tokens[:, :width], targets.cpu()[:, :width]
    counts = labels != IGNORED
    # One token over and over is its own next one.
    if (labels[:, :-1] == tokens[:, 1:])[counts[:, :-1]].all():
        return False if (labels != tokens)[counts].any() else None
    return bool((labels == tokens)[counts].all())


def for_tokens(
    likelihood: Likelihood, module: nn.Module, tokens: Tensor | None, targets: Tensor
) -> Likelihood:
    """Return `NextToken` in place of a plain `Categorical`, if the model and the labels ask so."""
    is_copy, described = copies_tokens(tokens, targets), likelihood.to_json()
    is_plain = type(likelihood) is Categorical and described.get("ignore_index", IGNORED) == IGNORED
    if not is_plain or tokens is None or targets.ndim != 2:
        return likelihood
    weights = described.get("class_weights")
    if causal_model_in(module) is not None:
        if is_copy:
            return NextToken(class_weights=weights)
        class_dim = described.get("class_dim")
        return Categorical(class_weights=weights, ignore_index=IGNORED, class_dim=class_dim)
    if is_copy and (targets != IGNORED).all():
        log.warning(
            "The labels are a copy of the inputs, so the model will learn to repeat them. To "
            "predict the next token, shift the labels by one place."
        )
    return likelihood


def refuse_shifted(tokens: Tensor | None, targets: Tensor) -> None:
    if copies_tokens(tokens, targets) is False:
        raise InputError(
            "This run shifts the labels itself, as Hugging Face's models do. Give labels that "
            f"equal input_ids, with {IGNORED} where a token does not count."
        )
