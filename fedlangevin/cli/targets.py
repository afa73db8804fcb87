"""From the config's data, partition and model to a target."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from fedlangevin.cli.config import Choices
from fedlangevin.data import arrays, partitions, published
from fedlangevin.data.dataset import Clients, Dataset, Divided, Share
from fedlangevin.data.formulas.sites import warn_of_lookalikes, warn_of_small
from fedlangevin.data.formulas.study import Study
from fedlangevin.data.gaussian_clients import gaussian_clients, read_gaussian_clients
from fedlangevin.data.image_folder import image_folder
from fedlangevin.data.tables.missing import codes_of
from fedlangevin.data.tables.reader import table
from fedlangevin.data.tables.rows import Reading
from fedlangevin.data.titanic import titanic
from fedlangevin.errors import InputError
from fedlangevin.models.specification import build_model, resolve
from fedlangevin.potentials.engines.choice import Computing
from fedlangevin.potentials.likelihoods import Likelihood
from fedlangevin.potentials.priors import GaussianPrior
from fedlangevin.randomness import generator
from fedlangevin.runs.feasibility import require_memory
from fedlangevin.runs.regression import RegressionTarget
from fedlangevin.runs.targets import GaussianTarget, NetworkTarget, Target
from fedlangevin.runs.warm_starts.training import WARM_STARTS
from fedlangevin.samplers import Sampler
from fedlangevin.settings import AUTO, POSITIVE, Length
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
_PUBLIC = ("digits", "mnist", "fashion_mnist", "cifar10", "titanic")
_WITH_REGRESSION = ("arrays", "table", "sites")


def methods(choices: Choices) -> dict[str, Any]:
    """A run's settings, but for its target."""
    name, kind = choices["sampler.name"], resolve(choices["sampler._target_"])
    if not (isinstance(kind, type) and issubclass(kind, Sampler)):
        raise InputError(f"sampler._target_ of {name} must be a subclass of fedlangevin.Sampler.")
    return {key: choices.config[key] for key in ("seed", "chains", "device")} | {
        "sampler": choices.build("sampler", kind),
        "warm_start": choices.build("warm_start", WARM_STARTS[choices["warm_start.name"]]),
        "length": choices.build("run", Length),
    }


def build_target(choices: Choices, device: torch.device, share: Share) -> Target:
    name = choices["data.name"]
    if name == "gaussian":
        return _gaussian(choices, device)
    if name == "regression":
        return regression(choices)
    likelihood, data = likelihood_of(choices), divided_data(choices, share)
    data = data.augmented() if choices["data.augment"] else data
    model, outputs = model_section(choices), likelihood.outputs_for(len(data.classes or ()))
    return NetworkTarget(
        data=data,
        build=lambda: build_model(model, data.encoding, outputs),
        likelihood=likelihood,
        prior=prior_of(choices),
        computing=choices.build("model", Computing),
        reference=choices["evaluation.reference"],
        paper_step=logistic_step if name == "titanic" else None,
        is_public=name in _PUBLIC,
    )


def divided_data(choices: Choices, share: Share) -> Divided:
    name = choices["data.name"]
    has_numbers = not Likelihood.built_in[choices["likelihood.name"]].classifies
    if has_numbers and name not in _WITH_REGRESSION:
        raise InputError(
            f"data={name} has classes, not numbers to predict: use likelihood=categorical."
        )
    if name == "sites":
        return arrays.sites(choices["data.root"], choices["partition.clients"], share, has_numbers)
    reader = _READERS[name]
    dataset = reader(
        **choices.arguments("data", reader), **({"regression": True} if has_numbers else {})
    )
    if dataset.validation is None and (fraction := choices["data.validation_fraction"]):
        random = generator(choices["data.seed"], "validation split")
        training, held = partitions.hold_out(len(dataset.train), fraction, random)
        dataset = replace(dataset.training_on(training), validation=dataset.train[held])
    if count := choices.config["data"].get("examples") and choices["data.examples"]:
        order = generator(choices["data.seed"], "examples").permutation(len(dataset.train))
        dataset = dataset.training_on(np.sort(order[:count]))
    rows = _partition(choices, dataset)
    parts = [dataset.train[rows[client]] for client in share.of(len(rows))]
    held_out = {"test": dataset.test} if len(dataset.test) else {}
    names = None
    if (
        name == "table"
        and dataset.sites is not None
        and choices["partition.name"] in ("natural", "auto")
    ):
        names = [str(dataset.sites[of_site[0]]) for of_site in rows]
        warn_of_lookalikes(names)
        warn_of_small(dict(zip(names, map(len, rows), strict=True)))
    if dataset.validation is not None:
        held_out["validation"] = dataset.validation
    return Divided(
        Clients.of(parts, len(rows), share), held_out, dataset.encoding, dataset.classes, names
    )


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


def model_section(choices: Choices) -> dict[str, Any]:
    """`hidden` and `norm` are listed for all models, and reach one only if set and taken."""
    section = choices.config["model"]
    taken = inspect.signature(resolve(section["_target_"])).parameters
    idle = [key for key in ("hidden", "norm") if section.get(key) is None or key not in taken]
    return {key: choices[f"model.{key}"] for key in section if key not in idle}


def prior_of(choices: Choices) -> GaussianPrior:
    """A config has patterns as a list of pairs."""
    given = choices.arguments("prior", GaussianPrior)
    variance, mean = given["variance"], given.get("mean")
    return GaussianPrior(dict(variance) if isinstance(variance, list) else variance, mean)


def likelihood_of(choices: Choices) -> Likelihood:
    if choices["likelihood.name"] not in Likelihood.built_in:
        raise InputError(
            f"likelihood={choices['likelihood.name']} is for experiment=regression. Here, use "
            f"{' or '.join(Likelihood.built_in)}."
        )
    likelihood = choices.build("likelihood", Likelihood.built_in[choices["likelihood.name"]])
    if choices["model.name"] == "logistic" and not likelihood.classifies:
        raise InputError(
            "model=logistic predicts classes: for regression, use model=linear or mlp."
        )
    return likelihood


def reading(choices: Choices) -> Reading:
    written = choices["data.columns"], choices["data.decimal"], choices["data.encoding"]
    return Reading(codes_of(choices["data.missing"]), *written)


def regression(choices: Choices, needs_file: bool = True) -> RegressionTarget:
    formula, target = choices["data.formula"], choices["data.target"]
    if (needs_file and choices["data.file"] is None) or (formula is None) == (target is None):
        raise InputError(
            "experiment=regression needs data.file, and either data.formula or data.target."
        )
    if choices["data.test_fraction"]:
        raise InputError("experiment=regression uses all rows. To hold some out, use data=table.")
    variance, family = choices["prior.variance"], choices["likelihood.name"]
    (POSITIVE | AUTO).check("prior.variance", variance)
    ignore = choices["data.ignore"]
    study = Study(
        formula or f"`{target}` ~ .",
        choices["data.file"],
        choices["data.client_column"],
        None if family == "auto" else family,
        reading(choices),
        ignore if isinstance(ignore, list) else [ignore],
    )
    std = None if variance == "auto" else variance**0.5
    return RegressionTarget(study=study, std=std, spread=choices["prior.spread"])


def _gaussian(choices: Choices, device: torch.device) -> Target:
    if choices["evaluation.reference"] not in (None, "exact"):
        raise InputError(
            "Gaussian clients have an exact posterior: leave out evaluation.reference."
        )
    if choices["data.file"] is not None:
        means, precisions = read_gaussian_clients(choices["data.file"])
    else:
        b, d = choices["partition.clients"], choices["data.dimension"]
        remedy = "Lower data.dimension or partition.clients."
        require_memory(5 * b * d * d * 8, device, f"{b} matrices of {d}×{d}", remedy)
        means, precisions = gaussian_clients(b, **choices.arguments("data", gaussian_clients))
    is_paper = choices["sampler.step_size"] == "paper"
    step = partial(gaussian_step, p_c=choices["sampler.p_c"]) if is_paper else None
    return GaussianTarget(means=means, precisions=precisions, paper_step=step, is_public=True)
