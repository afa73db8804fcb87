"""Once a run's frozen weights are final: giving them to the clients, and running them only once."""

import logging
from dataclasses import replace

from fedlangevin.data.dataset import Examples
from fedlangevin.errors import InputError
from fedlangevin.potentials.empirical import NetworkPotential
from fedlangevin.potentials.engines.choice import Computing
from fedlangevin.potentials.tensor_source import TensorSource
from fedlangevin.records import Tensors
from fedlangevin.runs.description import Description
from fedlangevin.runs.evaluation.predictions import PredictionEvaluator
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.targets import NetworkTarget
from fedlangevin.transports.site import Site, on_clients

log = logging.getLogger(__name__)


def fix_frozen_part(description: Description, problem: Problem, fixed: Tensors) -> None:
    target, evaluator, network = description.target, problem.evaluator, problem.network
    assert isinstance(target, NetworkTarget) and isinstance(evaluator, PredictionEvaluator)
    assert network is not None
    problem.transport.inspect(load_fixed, fixed)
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
            name: Examples(network.features(cut, part.inputs), part.targets)
            for name, part in evaluator.held_out.items()
        },
    )
    if not clients.augment:
        problem.transport.inspect(use_features, target.computing)


@on_clients
def load_fixed(site: Site, state: Tensors) -> None:
    assert isinstance(site.potential, NetworkPotential)
    site.potential.network.model.load_fixed(state)


@on_clients
def use_features(site: Site, computing: Computing) -> None:
    potential = site.potential
    assert isinstance(potential, NetworkPotential)
    network, data = potential.network, potential.source.data
    inputs, targets = data.examples.inputs, data.examples.targets
    cut = network.cut(inputs, len(inputs))
    assert cut is not None
    tail = network.after(cut, targets, computing)
    features = replace(data, examples=Examples(network.features(cut, inputs), targets))
    site.potential = NetworkPotential(tail, TensorSource(features, tail), potential.prior)
