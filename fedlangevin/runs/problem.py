"""What a run is about: a potential, where its chains begin, and how its draws are judged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.dataset import Clients, Examples, digest
from fedlangevin.data.encoding import Encoding
from fedlangevin.errors import InputError
from fedlangevin.federation import World
from fedlangevin.potentials.base import Potential
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.potentials.likelihoods import Categorical, Likelihood
from fedlangevin.potentials.model import FlatModel
from fedlangevin.potentials.network import NetworkPotential
from fedlangevin.potentials.predictor import Predictor
from fedlangevin.randomness import derive, seeded_globally
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.evaluation.moments import MomentEvaluator
from fedlangevin.runs.evaluation.predictions import PredictionEvaluator
from fedlangevin.runs.evaluation.reference import exact_reference, read_reference


@dataclass
class Problem:
    potential: Potential
    initial: Callable[[int], Tensor]
    """A chain's parameters before the warm start."""
    evaluator: Evaluator
    description: dict[str, Any]
    """Plain data for the run's record."""
    model: FlatModel | None = None
    paper_step_size: float | None = None


def gaussian_problem(potential: GaussianPotential) -> Problem:
    description = {
        "fingerprints": {"train": digest(potential.means, potential.precisions)},
        "dimension": potential.dimension,
    }
    return Problem(potential, lambda _: potential.mode, MomentEvaluator(potential), description)


def network_problem(
    build: Callable[[], nn.Module],
    clients: Clients,
    held_out: dict[str, Examples],
    *,
    likelihood: Likelihood,
    prior_variance: float,
    encoding: Encoding,
    classes: Sequence[str] | None,
    engine: str,
    precision: str,
    device: torch.device,
    seed: int,
    world: World,
    reference: str | None = None,
) -> Problem:
    """`build` makes the module, once a chain. `held_out` may have a test and a validation set."""

    def module(chain: int) -> nn.Module:
        with seeded_globally(derive(seed, "initial", chain)):
            return build()

    predictor = Predictor(
        module(0),
        likelihood,
        clients.examples.inputs,
        clients.examples.targets,
        pixels=encoding.pixels,
        engine=engine,
        precision=precision,
        device=device,
    )
    for examples in held_out.values():
        predictor.check_targets(examples.targets)
    model = predictor.model
    potential = NetworkPotential(predictor, clients, prior_variance)
    if classes is None and isinstance(likelihood, Categorical):
        classes = [str(label) for label in range(predictor.output_shape[0])]
    if classes is not None and predictor.output_shape != (len(classes),):
        raise InputError(
            f"The model gives {predictor.output_shape[0]} logits, but the data has {len(classes)} "
            "classes. Change the model's last layer to match."
        )
    evaluator = PredictionEvaluator(potential, held_out, seed)
    if reference is not None:
        if classes is None:
            raise InputError("A reference holds class probabilities: for regression, leave it out.")
        evaluator.reference = (
            exact_reference(potential, held_out["test"])
            if reference == "exact"
            else read_reference(reference, held_out["test"], len(classes))
        )
    fingerprints = {name: examples.fingerprint() for name, examples in held_out.items()}
    description = {
        "fingerprints": {"train": clients.fingerprint(world), **fingerprints},
        "dimension": potential.dimension,
        "parameters": model.parameters.to_json(),
        "engine": predictor.engine.name,
        "precision": precision,
        "augment": clients.augment,
        "likelihood": likelihood.to_json(),
        "encoding": encoding.to_json(),
        "classes": None if classes is None else list(classes),
        "client_sizes": list(clients.sizes),
        "label_counts": None if classes is None else clients.label_counts(len(classes)),
    }
    return Problem(
        potential,
        lambda chain: model.flatten(module(chain).state_dict())[0].to(device),
        evaluator,
        description,
        model,
    )
