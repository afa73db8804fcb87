"""A run's frozen weights: which its folder leaves out, and running them only once."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from fedlangevin.data.dataset import Examples, digest
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.networks.batches import TensorSource
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.tensors import named_as, shared_parameters
from fedlangevin.records import Tensors
from fedlangevin.runs.evaluation.predictions import PredictionEvaluator
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.targets import Problem, Target

log = logging.getLogger(__name__)

_UNUSED = ".original_module."
"""PEFT keeps the first, random weights of a head under this name, beside those that it trains."""


def divide(
    model: FlatModel, build: Callable[[], nn.Module]
) -> tuple[Tensors, dict[str, Any] | None]:
    """Return the fixed tensors to store, and the names and digest of those that are left out.

    Large frozen weights are left out if `build` gives the same ones again.
    """
    fixed = model.fixed_state()
    if not (large := shared_parameters(model.module, model.parameters.shapes)):
        return fixed, None
    rebuilt = build().state_dict()
    names = [
        name
        for name in large
        if _UNUSED not in name and name in fixed and torch.equal(fixed[name], rebuilt[name].cpu())
    ]
    left_out = {id(large[name]) for name in names}
    stored = {name: t for name, t in fixed.items() if id(model.named_tensors[name]) not in left_out}
    return stored, {"names": names, "digest": digest(*map(fixed.__getitem__, names))}


def check(model: FlatModel, record: dict[str, Any]) -> None:
    """Refuse a model whose frozen weights differ from those that the run's folder left out."""
    if (left_out := record.get("frozen")) is None:
        return
    fixed = named_as(left_out["names"], model.fixed_state())
    if digest(*(fixed[name] for name in left_out["names"] if name in fixed)) != left_out["digest"]:
        raise InputError(
            "This model's frozen weights are not those that the run began with, and its folder "
            "holds only the sampled part. Load the same pretrained weights into the model."
        )


def fix(target: Target, problem: Problem, fixed: Tensors) -> None:
    """Load the fixed tensors at every site, and precompute the frozen first layers' features.

    The features are precomputed only where the model can be cut after those layers.
    """
    evaluator, network = problem.evaluator, problem.network
    assert isinstance(target, NetworkTarget) and isinstance(evaluator, PredictionEvaluator)
    assert network is not None
    problem.transport.collect(load_fixed, fixed)
    examples = sum(problem.plan.sizes) + sum(map(len, evaluator.held_out.values()))
    clients = target.data.clients
    if (cut := network.cut(clients.examples.inputs, examples)) is None:
        return
    try:
        tail = network.after(cut, clients.examples.targets, target.computing)
    except InputError:  # The engine that was asked for runs only the whole model.
        return
    log.info("The frozen layers come first, so their features are computed once.")
    evaluator.use(
        tail,
        {
            name: replace(part, inputs=network.features(cut, part.inputs))
            for name, part in evaluator.held_out.items()
        },
    )
    if not clients.augment:
        problem.transport.collect(use_features, target.computing)


@task(FACTS, "Only that it has worked", when="At each start", is_counted=False, when_private=True)
def load_fixed(site: Site, state: Tensors) -> None:
    assert isinstance(site.potential, NetworkPotential)
    site.potential.network.model.load_fixed(state)


@task(FACTS, "Only that it has worked", when="At each start", is_counted=False, when_private=True)
def use_features(site: Site, computing: EngineConfig) -> None:
    """Replace the site's inputs by the frozen layers' features, and its model by the rest."""
    potential = site.potential
    assert isinstance(potential, NetworkPotential)
    network, data = potential.network, potential.source.data
    inputs, targets = data.examples.inputs, data.examples.targets
    cut = network.cut(inputs, len(inputs))
    assert cut is not None
    tail = network.after(cut, targets, computing)
    features = replace(data, examples=Examples(network.features(cut, inputs), targets))
    site.potential = NetworkPotential(tail, TensorSource(features, tail), potential.prior)
