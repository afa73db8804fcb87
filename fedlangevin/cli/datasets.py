"""From a checked config to its data set, as the clients hold it."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedlangevin.cli.config import Choices
from fedlangevin.data import arrays, partitions, published, text_files
from fedlangevin.data.class_numbers import numbers_of
from fedlangevin.data.dataset import Clients, Dataset, Examples, FederatedDataset, RankInfo
from fedlangevin.data.division import Division
from fedlangevin.data.image_folder import image_folder
from fedlangevin.data.names import Names
from fedlangevin.errors import InputError
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.models.specification import HUGGINGFACE
from fedlangevin.networks.likelihoods import Likelihood
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.randomness import generator
from fedlangevin.tables.cells import codes_of
from fedlangevin.tables.feature_tasks import SiteTables
from fedlangevin.tables.features import read_table
from fedlangevin.tables.rows import Reading
from fedlangevin.tables.sources import warnings_about

log = logging.getLogger(__name__)

_READERS: dict[str, Callable[..., Dataset]] = {
    "digits": published.digits,
    "mnist": published.mnist,
    "fashion_mnist": published.fashion_mnist,
    "cifar10": published.cifar10,
    "titanic": published.titanic,
    "arrays": arrays.arrays,
    "images": image_folder,
    "text": text_files.text,
}


def policy_of(choices: Choices) -> SitePolicy | None:
    given = {k: v for k, v in choices.config.get("policy", {}).items() if v is not None}
    return SitePolicy(**given) if given else None


def reading(choices: Choices) -> Reading:
    written = choices["data.columns"], choices["data.decimal"], choices["data.encoding"]
    return Reading(codes_of(choices["data.missing"]), *written)


def table_settings(choices: Choices) -> SiteTables:
    return SiteTables(reading=reading(choices), **choices.arguments("data", SiteTables))


def _dataset(choices: Choices) -> Dataset:
    name, has_numbers = (
        choices["data.name"],
        not issubclass(Likelihood.built_in[choices["likelihood.name"]], Classifier),
    )
    if name == "table":
        if choices["data.file"] is None or choices["data.target"] is None:
            raise InputError("data=table needs data.file=FILE and data.target=COLUMN: add both.")
        settings = table_settings(choices)
        if _left_out(choices):  # A table's own validation rows do not say whose they are.
            settings = replace(settings, validation_fraction=0.0)
        return read_table(choices["data.file"], settings, has_numbers, policy_of(choices))
    if has_numbers and name != "arrays":
        raise InputError(
            f"data={name} has classes, not numbers to predict: use likelihood=categorical."
        )
    options: dict[str, object] = {"regression": True} if has_numbers else {}
    if name == "text":
        if choices.config["model"]["_target_"] != HUGGINGFACE:
            raise InputError("data=text takes its tokenizer from the model: use model=huggingface.")
        options["tokenizer"] = str(choices["model.name"])
    if name == "mnist" and choices["partition.name"] == "natural":
        options["by_writer"] = True
    if name in ("arrays", "images") and "reader_version" not in choices.config["data"]:
        options["reader_version"] = 1  # An earlier release stored this config.
    return _READERS[name](**choices.arguments("data", _READERS[name]), **options)


def divided_data(choices: Choices, share: RankInfo) -> FederatedDataset:
    dataset = _dataset(choices)
    if dataset.validation is None and (fraction := choices["data.validation_fraction"]):
        random = generator(choices["data.seed"], "validation split")
        training, held = partitions.hold_out(len(dataset.train), fraction, random)
        validation = dataset.train[held]
        if dataset.sites is not None:
            validation = validation.owned_by(dataset.sites[held])
        dataset = replace(dataset.training_on(training), validation=validation)
    if count := choices.config["data"].get("examples") and choices["data.examples"]:
        order = generator(choices["data.seed"], "examples").permutation(len(dataset.train))
        dataset = dataset.training_on(np.sort(order[:count]))
    is_natural = choices["partition.name"] in ("natural", "auto") and dataset.sites is not None
    division = _division(choices, dataset, is_natural)
    skew = choices["partition.rotation"], choices["partition.noise"]
    division = division.with_feature_skew(*skew, choices["seed"]).testing_on(_left_out(choices))
    names, sizes, site_names = division.names, list(map(len, division.rows)), None
    if choices["data.name"] == "table" and is_natural:
        site_names = names
        for warning in warnings_about(dict(zip(names, sizes, strict=True))):
            log.warning("%s", warning)
    parts = [division.train[division.rows[client]] for client in share.of(len(sizes))]
    clients = Clients.of(parts, sizes, share)
    return FederatedDataset(
        clients,
        division.held_out,
        dataset.encoding,
        dataset.classes,
        names,
        site_names,
        _class_names(choices, dataset),
    )


def _class_names(choices: Choices, dataset: Dataset) -> Names | None:
    """Return the number by which each class goes, where that could be taken for another's."""
    name, numbers = choices["data.name"], numbers_of(dataset.classes)
    if name not in ("arrays", "images") or choices.config["data"].get("reader_version", 1) == 1:
        return None
    order = sorted(numbers) if name == "images" else numbers  # torchvision sorts folders as text.
    is_plain = [numbers[label] for label in order] == list(range(len(numbers)))
    return None if is_plain else Names(labels=numbers)


def refuse_changed_clients(choices: Choices) -> None:
    """Refuse the settings that change clients, for data that the run does not divide itself."""
    given = choices.config.get("partition", {})
    changes = [key for key in ("rotation", "noise") if given.get(key)]
    if changes := changes + ["held_out"] * (given.get("held_out") not in (None, [])):
        raise InputError(
            f"partition.{changes[0]} is for a data set that a network's run reads whole, such as "
            "data=arrays, or data=table when it is not deployed. Here, leave it out."
        )


def _left_out(choices: Choices) -> list[object]:
    names = choices["partition.held_out"]
    return [] if names is None else names if isinstance(names, list) else [names]


def _division(choices: Choices, dataset: Dataset, is_natural: bool) -> Division:
    rows, parts = _partition(choices, dataset), {"test": dataset.test}
    if dataset.validation is not None:
        parts["validation"] = dataset.validation
    parts = {name: part for name, part in parts.items() if len(part) or name != "test"}
    if is_natural and dataset.sites is not None:
        names = np.unique(partitions.tidy_sites(dataset.sites)).astype(str).tolist()
        return Division(dataset.train, rows, names, parts)
    dealt = {
        name: _dealt_out(part, dataset, rows, generator(choices["seed"], f"{name} partition"))
        for name, part in parts.items()
    }
    return Division(dataset.train, rows, list(map(str, range(len(rows)))), dealt)


def _has_one_class_each(dataset: Dataset) -> bool:
    return bool(dataset.classes) and dataset.train.targets.ndim == 1


def _dealt_out(
    examples: Examples, dataset: Dataset, rows: list[np.ndarray], random: np.random.Generator
) -> Examples:
    """Return held-out examples with each assigned to a client; for regression, at random."""
    train, held = (
        part.targets.numpy() if _has_one_class_each(dataset) else np.zeros(len(part))
        for part in (dataset.train, examples)
    )
    return examples.owned_by(partitions.like_training(held, [train[r] for r in rows], random))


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
    if not _has_one_class_each(dataset) and rule not in ("iid", "size_skew"):
        raise InputError(
            f"partition={rule} needs one class for each example: use iid, size_skew or natural."
        )
    random = generator(choices["seed"], "partition")
    options = choices.arguments("partition", partitions.RULES[rule])
    return partitions.partition(rule, dataset.train.targets.numpy(), random, **options)
