"""From a checked config to a run's specification, with its data, partition and model."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fedlangevin.cli.config import Choices
from fedlangevin.config.budget import Attendance, Budget
from fedlangevin.config.settings import POSITIVE, Length, one_of
from fedlangevin.data import arrays, partitions, published
from fedlangevin.data.dataset import Clients, Dataset, Examples, FederatedDataset, RankInfo
from fedlangevin.data.gaussian_clients import gaussian_clients, read_gaussian_clients
from fedlangevin.data.image_folder import image_folder
from fedlangevin.data.published import titanic
from fedlangevin.errors import InputError
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.models.specification import resolve
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import Likelihood
from fedlangevin.networks.priors import GaussianPrior
from fedlangevin.randomness import generator
from fedlangevin.runs.feasibility import require_memory
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.site_files import SiteFiles
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.targets import GaussianTarget, Target
from fedlangevin.runs.warm_starts.training import WARM_STARTS
from fedlangevin.samplers import Sampler
from fedlangevin.tables.cells import codes_of
from fedlangevin.tables.feature_tasks import SiteTables
from fedlangevin.tables.features import read_table
from fedlangevin.tables.rows import Reading
from fedlangevin.tables.sources import sources_of, warnings_about
from fedlangevin.theory.constants import gaussian_step, logistic_step

log = logging.getLogger(__name__)

_READERS: dict[str, Callable[..., Dataset]] = {
    "digits": published.digits,
    "mnist": published.mnist,
    "fashion_mnist": published.fashion_mnist,
    "cifar10": published.cifar10,
    "titanic": titanic,
    "arrays": arrays.arrays,
    "images": image_folder,
}
_PUBLIC = ("digits", "mnist", "fashion_mnist", "cifar10", "titanic")


def spec_of(
    choices: Choices, overridden: list[str], device: torch.device, share: RankInfo
) -> RunSpec:
    config, name, kind = (
        choices.config,
        choices["sampler.name"],
        resolve(choices["sampler._target_"]),
    )
    if not (isinstance(kind, type) and issubclass(kind, Sampler)):
        raise InputError(f"sampler._target_ of {name} must be a subclass of fedlangevin.Sampler.")
    return RunSpec(
        **{key: config[key] for key in ("seed", "chains", "device")},
        sampler=choices.build("sampler", kind),
        warm_start=choices.build("warm_start", WARM_STARTS[choices["warm_start.name"]]),
        length=choices.build("run", Length),
        budget=choices.build("run", Budget),
        attendance=choices.build("run", Attendance),
        target=build_target(choices, device, share),
        ensemble=config["evaluation"].get("ensemble", False),
        policy=policy_of(choices),
        secure_aggregation=choices["run.secure_aggregation"],
        timeout=config["run"]["peer_timeout"],
        largest_reply=config["run"].get("largest_reply", RunSpec.largest_reply),
        origin=choices.used(overridden),
    )


def policy_of(choices: Choices) -> SitePolicy | None:
    given = {k: v for k, v in choices.config.get("policy", {}).items() if v is not None}
    return SitePolicy(**given) if given else None


def build_target(choices: Choices, device: torch.device, share: RankInfo) -> Target:
    name, is_deployed = choices["data.name"], choices.config.get("transport") == "deployed"
    if is_deployed and name not in ("regression", "table", "sites"):
        raise InputError(
            f"data={name} is one data set, and a deployed site has its own file. Use data=sites, "
            "data=table or experiment=regression."
        )
    if name == "gaussian":
        return _gaussian(choices, device)
    if name == "regression":
        return _regression(choices, is_deployed)
    likelihood = likelihood_of(choices)
    if name == "sites" or is_deployed:
        held = _site_files(choices)
    else:
        data = divided_data(choices, share)
        held = {"data": data.augmented() if choices["data.augment"] else data}
    return NetworkTarget(
        **held,
        model=model_section(choices),
        likelihood=likelihood,
        prior=prior_of(choices),
        computing=choices.build("model", EngineConfig),
        reference=choices["evaluation.reference"],
        paper_step=logistic_step if name == "titanic" else None,
        is_public=name in _PUBLIC,
    )


def _site_files(choices: Choices) -> dict[str, Any]:
    """Return the arguments of a `NetworkTarget` whose sites each read their own file.

    A job for a real federation names no files.
    """
    if choices["data.name"] == "table":
        if choices["data.target"] is None or choices["partition.name"] not in ("auto", "natural"):
            raise InputError("Deployed tables need data.target=COLUMN, and take no partition.")
        data = SiteFiles(_table_settings(choices), augment=choices["data.augment"])
        return {"data": data, "files": sources_of(file) if (file := choices["data.file"]) else {}}
    root, clients = Path(choices["data.root"]), choices["partition.clients"]
    if (unused := root / f"client_{clients}.npz").exists():
        raise InputError(f"partition.clients={clients} would leave out {unused}: raise it.")
    return {
        "data": SiteFiles(augment=choices["data.augment"]),
        "files": {f"client_{client}": root / f"client_{client}.npz" for client in range(clients)},
        "server_files": {n: f for n in ("test", "validation") if (f := root / f"{n}.npz").exists()},
    }


def _table_settings(choices: Choices) -> SiteTables:
    return SiteTables(reading=reading(choices), **choices.arguments("data", SiteTables))


def _dataset(choices: Choices) -> Dataset:
    name, has_numbers = (
        choices["data.name"],
        not Likelihood.built_in[choices["likelihood.name"]].classifies,
    )
    if name == "table":
        if choices["data.file"] is None or choices["data.target"] is None:
            raise InputError("data=table needs data.file=FILE and data.target=COLUMN: add both.")
        return read_table(
            choices["data.file"], _table_settings(choices), has_numbers, policy_of(choices)
        )
    if has_numbers and name != "arrays":
        raise InputError(
            f"data={name} has classes, not numbers to predict: use likelihood=categorical."
        )
    options = {"regression": True} if has_numbers else {}
    if name == "mnist" and choices["partition.name"] == "natural":
        options["by_writer"] = True
    return _READERS[name](**choices.arguments("data", _READERS[name]), **options)


def divided_data(choices: Choices, share: RankInfo) -> FederatedDataset:
    dataset = _dataset(choices)
    if dataset.validation is None and (fraction := choices["data.validation_fraction"]):
        random = generator(choices["data.seed"], "validation split")
        training, held = partitions.hold_out(len(dataset.train), fraction, random)
        dataset = replace(dataset.training_on(training), validation=dataset.train[held])
    if count := choices.config["data"].get("examples") and choices["data.examples"]:
        order = generator(choices["data.seed"], "examples").permutation(len(dataset.train))
        dataset = dataset.training_on(np.sort(order[:count]))
    rows = _partition(choices, dataset)
    parts = [dataset.train[rows[client]] for client in share.of(len(rows))]
    is_natural = choices["partition.name"] in ("natural", "auto") and dataset.sites is not None
    test = dataset.test if is_natural else _dealt_out(dataset, rows, choices["seed"])
    held_out, names = {"test": test} if len(test) else {}, list(map(str, range(len(rows))))
    if is_natural:
        names = np.unique(partitions.tidy_sites(dataset.sites)).astype(str).tolist()  # type: ignore[arg-type]
    if are_people := choices["data.name"] == "table" and is_natural:
        for warning in warnings_about(dict(zip(names, map(len, rows), strict=True))):
            log.warning("%s", warning)
    if dataset.validation is not None:
        held_out["validation"] = dataset.validation
    clients = Clients.of(parts, list(map(len, rows)), share)
    return FederatedDataset(
        clients, held_out, dataset.encoding, dataset.classes, names, names if are_people else None
    )


def _dealt_out(dataset: Dataset, rows: list[np.ndarray], seed: int) -> Examples:
    """Return the test set with each example assigned to a client; for regression, at random."""
    train, test = (
        part.targets.numpy() if dataset.classes else np.zeros(len(part))
        for part in (dataset.train, dataset.test)
    )
    random = generator(seed, "test partition")
    return dataset.test.owned_by(partitions.like_training(test, [train[r] for r in rows], random))


def _partition(choices: Choices, dataset: Dataset) -> list[np.ndarray]:
    rule = choices["partition.name"]
    if rule in ("natural", "auto") and dataset.sites is not None:
        return partitions.natural(dataset.sites)
    if rule == "natural":
        raise InputError(
            "partition=natural needs each example's client: give data.client_column for a table, "
            "or a `client` array in an .npz file. MNIST has its writers."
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
    """Return the model's settings.

    `hidden` and `norm` are listed for all models, so they are kept only if they are set and this
    model takes them.
    """
    section = choices.config["model"]
    taken = inspect.signature(resolve(section["_target_"])).parameters
    idle = [key for key in ("hidden", "norm") if section.get(key) is None or key not in taken]
    return {key: choices[f"model.{key}"] for key in section if key not in idle}


def prior_of(choices: Choices) -> GaussianPrior:
    """Build the prior. A config holds variances by name pattern as a list of pairs."""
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


def _regression(choices: Choices, is_deployed: bool) -> Target:
    from fedlangevin.regression.study import Study
    from fedlangevin.regression.target import RegressionTarget

    formula, target = choices["data.formula"], choices["data.target"]
    if (not is_deployed and choices["data.file"] is None) or (formula is None) == (target is None):
        raise InputError(
            "experiment=regression needs data.file, and either data.formula or data.target."
        )
    if choices["data.test_fraction"]:
        raise InputError("experiment=regression uses all rows. To hold some out, use data=table.")
    variance, family = choices["prior.variance"], choices["likelihood.name"]
    (POSITIVE | one_of("auto", "rstanarm")).check("prior.variance", variance)
    ignore = choices["data.ignore"]
    study = Study(
        formula or f"`{target}` ~ .",
        choices["data.client_column"],
        None if family == "auto" else family,
        reading(choices),
        ignore if isinstance(ignore, list) else [ignore],
        None if (weights := choices["data.weights"]) is None else str(weights),
    )
    std = (
        {"auto": None, "rstanarm": variance}[variance]
        if isinstance(variance, str)
        else variance**0.5
    )
    files = sources_of(choices["data.file"]) if choices["data.file"] else {}
    priors = {name: choices[f"prior.{name}"] for name in ("spread", "coefficients")}
    return RegressionTarget(study=study, files=files, std=std, **priors)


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
