"""Checks that a model's potential is a sum over examples, at the weights of the draw."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.parameters import leaves_of
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.usage import WithoutDropout
from fedlangevin.randomness import seeded_globally

log = logging.getLogger(__name__)


def refuse_spectral_norm(module: nn.Module) -> None:
    """Refuse spectral normalisation of a sampled weight.

    Its power iteration either changes the model at each call, or keeps one draw's estimate.
    """
    for name, parameter in module.named_parameters():
        owner = module.get_submodule(name.rpartition(".")[0])
        if parameter.requires_grad and any(_normalisers(owner, name.rpartition(".")[2])):
            raise InputError(
                f"The spectral norm of {name!r} comes from a power iteration, which cannot follow "
                "the draws. Divide the weight by torch.linalg.matrix_norm(weight, 2) in `forward` "
                "instead, or freeze the layer."
            )


def _normalisers(owner: nn.Module, parameter: str) -> Iterator[bool]:
    hooks = owner._forward_pre_hooks.values() if parameter.endswith("_orig") else ()
    for part in (*hooks, *(owner.children() if parameter == "original" else ())):
        yield type(part).__name__.endswith("SpectralNorm")


def check_layers_are_its_own(model: FlatModel, original: nn.Module, inputs: Any) -> None:
    """Refuse a model that reaches the original's layers, and warn of other outside weights.

    Nothing in the copy requires a gradient, so whatever does lies outside its parameters.
    """
    with torch.enable_grad(), seeded_globally(0):
        reached = list(leaves_of(model.outputs({}, inputs.clone()).grad_fn))
    for name, parameter in original.named_parameters():
        if any(leaf is parameter for leaf in reached):
            raise InputError(
                f"The model reaches {name!r} through a global name or a closure, so a copy of it "
                "would not use the draws. Call that layer through `self`."
            )
    if any(isinstance(leaf, nn.Parameter) for leaf in reached):
        log.warning(
            "The model uses trainable weights that are not among its parameters, so they stay "
            "fixed. To sample layers in a list or a dict, use nn.ModuleList or nn.ModuleDict."
        )


def check_examples_are_apart(model: FlatModel, batch_of: Callable[[list[int]], Any]) -> None:
    """Refuse a model in which an example's output depends on the others in its batch.

    Three examples must give the same outputs in another order, and beside a repeat.
    """
    x, statistics = model.initial
    # The weights are perturbed, since a last layer of zeros would hide any mixing.
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    tensors = model.tensors(x + 0.01 * noise, statistics)
    batches = batch_of([0, 1, 2]), batch_of([2, 2, 0, 1])

    def outputs() -> tuple[Tensor, Tensor] | None:
        with torch.no_grad(), seeded_globally(0), WithoutDropout():
            before = torch.get_rng_state()
            first, second = (model.outputs(tensors, batch.clone()) for batch in batches)
            return (first, second[[2, 3, 0]]) if before.equal(torch.get_rng_state()) else None

    in_training = in_prediction = None
    # A model that fails on another number of examples is refused later, with its own message.
    with suppress(Exception):
        in_training = outputs()
        with model.evaluating():
            if (in_prediction := outputs()) is None:
                log.warning("The model draws random numbers in eval(), so its predictions vary.")
    for first, second in filter(None, (in_training, in_prediction)):
        rounding = 1e-4 * first.abs().max() + 1e-2 * (first - first.mean(0)).abs().max()
        if first.shape == second.shape and (first - second).abs().max() > rounding:
            raise InputError(
                "The model mixes the examples of a batch: one's output depends on the others. "
                "Give recurrent and attention layers batch_first=True, and take no softmax, mean "
                "or normalisation over dimension 0."
            )
