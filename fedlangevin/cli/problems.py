"""From the config's data, partition and model to a problem."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fedlangevin.cli.config import Choices
from fedlangevin.data import arrays, partitions, published
from fedlangevin.data.dataset import Clients, Dataset, Divided
from fedlangevin.data.gaussian_clients import gaussian_clients, read_gaussian_clients
from fedlangevin.data.image_folder import image_folder
from fedlangevin.data.tables.reader import table
from fedlangevin.data.titanic import titanic
from fedlangevin.errors import InputError
from fedlangevin.federation import World
from fedlangevin.models.specification import build_model, resolve
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.potentials.likelihoods import Categorical, Gaussian, Likelihood
from fedlangevin.randomness import generator
from fedlangevin.runs.feasibility import require_memory
from fedlangevin.runs.problem import Problem, gaussian_problem, network_problem
from fedlangevin.theory.paper_steps import gaussian_step, logistic_step

log = logging.getLogger(__name__)

_READERS: dict[str, Callable[..., Dataset]] = {
    "digits": published.digits,
    "mnist": published.mnist,
    "fashion_mnist": published.fashion_mnist,
    "cifar10": published.cifar10,
    "titanic": titanic,
    "arrays": arrays.arrays,
    "images": image_folder,
    "table": table,
}
_WITH_REGRESSION = ("arrays", "table", "sites")


def build_problem(
    choices: Choices, device: torch.device, world: World, engine: str | None = None
) -> Problem:
    """`engine` is the one that a resumed run began with."""
    if choices["data.name"] == "gaussian":
        return _gaussian(choices, device, world)
    likelihood = _likelihood(choices)
    clients, held_out, encoding, classes = divided_data(choices, world)
    if choices["data.augment"]:
        if encoding.pixels is None:
            raise InputError(
                "data.augment crops and flips images, and this data has none: turn it off."
            )
        clients = replace(clients, augment=True)
    model = _model_section(choices)
    problem = network_problem(
        lambda: build_model(model, encoding.shape, classes),
        clients,
        held_out if world.is_server else {},
        likelihood=likelihood,
        prior_variance=choices["prior.variance"],
        encoding=encoding,
        classes=classes,
        engine=engine or model["engine"],
        precision=model["precision"],
        device=device,
        seed=choices["seed"],
        world=world,
        reference=choices["evaluation.reference"] if world.is_server else None,
    )
    if choices["data.name"] == "titanic":
        problem.paper_step_size = logistic_step(clients, world)
    log.info(
        "%s: %d examples on %d clients; %d parameters; the %s engine on %s.",
        choices["data.name"],
        sum(clients.sizes),
        len(clients.sizes),
        problem.potential.dimension,
        problem.description["engine"],
        device,
    )
    return problem


def divided_data(choices: Choices, world: World) -> Divided:
    name, regression = choices["data.name"], choices["likelihood.name"] == "gaussian"
    if regression and name not in _WITH_REGRESSION:
        raise InputError(
            f"data={name} has classes, not numbers to predict: use likelihood=categorical."
        )
    if name == "sites":
        return arrays.sites(choices["data.root"], choices["partition.clients"], world, regression)
    reader = _READERS[name]
    dataset = reader(
        **choices.arguments("data", reader), **({"regression": True} if regression else {})
    )
    if dataset.validation is None and (fraction := choices["data.validation_fraction"]):
        random = generator(choices["data.seed"], "validation split")
        kept, held = partitions.hold_out(len(dataset.train), fraction, random)
        sites = None if dataset.sites is None else dataset.sites[kept]
        dataset = replace(
            dataset, train=dataset.train[kept], validation=dataset.train[held], sites=sites
        )
    rows = _partition(choices, dataset)
    own = [dataset.train[rows[client]] for client in world.share_of(len(rows))]
    held_out = {"test": dataset.test}
    if dataset.validation is not None:
        held_out["validation"] = dataset.validation
    return Divided(Clients.of(own, len(rows), world), held_out, dataset.encoding, dataset.classes)


def _partition(choices: Choices, dataset: Dataset) -> list[np.ndarray]:
    rule = choices["partition.name"]
    if rule in ("natural", "auto") and dataset.sites is not None:
        return partitions.natural(dataset.sites)
    if rule == "natural":
        raise InputError(
            "partition=natural needs each example's client: give data.client_column for a table, "
            "or a `client` array in an .npz file."
        )
    if rule == "auto":
        log.info("The data names no clients, so it is dealt out at random.")
        rule = "iid"
    if dataset.classes is None and rule != "iid":
        raise InputError(
            f"partition={rule} needs class labels: for regression, use iid or natural."
        )
    random = generator(choices["seed"], "partition")
    options = choices.arguments("partition", partitions.RULES[rule])
    return partitions.partition(rule, dataset.train.targets.numpy(), random, **options)


def _model_section(choices: Choices) -> dict[str, Any]:
    """`hidden` and `norm` are listed for all models, and reach one only if set and taken."""
    section = choices.config["model"]
    taken = inspect.signature(resolve(section["_target_"])).parameters
    idle = [key for key in ("hidden", "norm") if section.get(key) is None or key not in taken]
    return {key: choices[f"model.{key}"] for key in section if key not in idle}


def _likelihood(choices: Choices) -> Likelihood:
    if choices["likelihood.name"] == "categorical":
        return Categorical()
    if choices["likelihood.noise_std"] is None:
        raise InputError("likelihood=gaussian needs likelihood.noise_std, in the target's units.")
    if choices["model.name"] == "logistic":
        raise InputError(
            "model=logistic predicts classes: for regression, use model=linear or mlp."
        )
    return Gaussian(choices["likelihood.noise_std"])


def _gaussian(choices: Choices, device: torch.device, world: World) -> Problem:
    if choices["evaluation.reference"] not in (None, "exact"):
        raise InputError(
            "Gaussian clients have an exact posterior: leave out evaluation.reference."
        )
    if device.type == "mps":
        raise InputError("Gaussian clients run in float64, which mps lacks: use device=cpu.")
    if choices["data.file"] is not None:
        means, precisions = read_gaussian_clients(choices["data.file"])
    else:
        b, d = choices["partition.clients"], choices["data.dimension"]
        remedy = "Lower data.dimension or partition.clients."
        require_memory(5 * b * d * d * 8, device, f"{b} matrices of {d}×{d}", remedy)
        means, precisions = gaussian_clients(b, **choices.arguments("data", gaussian_clients))
    potential = GaussianPotential(means.to(device), precisions.to(device), world)
    problem = gaussian_problem(potential)
    if choices["sampler.step_size"] == "paper":
        problem.paper_step_size = gaussian_step(potential, choices["sampler.p_c"])
    return problem
