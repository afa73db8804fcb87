"""From a checked config to a run's specification, with its data, partition and model."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

import torch

from fedlangevin.cli.config import Choices
from fedlangevin.cli.datasets import (
    divided_data,
    policy_of,
    reading,
    refuse_changed_clients,
    table_settings,
)
from fedlangevin.config.budget import Attendance, Budget
from fedlangevin.config.settings import POSITIVE, Length, one_of
from fedlangevin.data.dataset import RankInfo
from fedlangevin.data.gaussian_clients import gaussian_clients, read_gaussian_clients
from fedlangevin.data.sequences import IGNORED
from fedlangevin.errors import InputError
from fedlangevin.models.specification import resolve
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import Categorical, Likelihood
from fedlangevin.networks.priors import GaussianPrior
from fedlangevin.runs.feasibility import require_memory
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.site_files import SiteFiles
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.targets import GaussianTarget, Target
from fedlangevin.runs.warm_starts.kronecker import KroneckerWarmStart
from fedlangevin.runs.warm_starts.methods import NoWarmStart, WeightsWarmStart
from fedlangevin.runs.warm_starts.training import FederatedWarmStart, PooledWarmStart
from fedlangevin.samplers import Sampler
from fedlangevin.tables.sources import sources_of
from fedlangevin.theory.constants import gaussian_step, logistic_step

_WARM_STARTS = {
    kind.name: kind
    for kind in (
        FederatedWarmStart,
        KroneckerWarmStart,
        PooledWarmStart,
        WeightsWarmStart,
        NoWarmStart,
    )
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
        warm_start=choices.build("warm_start", _WARM_STARTS[choices["warm_start.name"]]),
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


def build_target(choices: Choices, device: torch.device, share: RankInfo) -> Target:
    name, is_deployed = choices["data.name"], choices.config.get("transport") == "deployed"
    if is_deployed and name not in ("regression", "table", "sites"):
        raise InputError(
            f"data={name} is one data set, and a deployed site has its own file. Use data=sites, "
            "data=table or experiment=regression."
        )
    if is_deployed or name in ("gaussian", "regression", "sites"):
        refuse_changed_clients(choices)
    if name == "gaussian":
        return _gaussian(choices, device)
    if name == "regression":
        return _regression(choices, is_deployed)
    likelihood = likelihood_of(choices)
    if name == "sites" or is_deployed:
        held = _site_files(choices)
    else:
        data = divided_data(choices, share)
        if type(likelihood) is Categorical and (data.clients.examples.targets == IGNORED).any():
            likelihood = Categorical(ignore_index=IGNORED)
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
        data = SiteFiles(table_settings(choices), augment=choices["data.augment"])
        return {"data": data, "files": sources_of(file) if (file := choices["data.file"]) else {}}
    root, clients = Path(choices["data.root"]), choices["partition.clients"]
    if (unused := root / f"client_{clients}.npz").exists():
        raise InputError(f"partition.clients={clients} would leave out {unused}: raise it.")
    return {
        "data": SiteFiles(augment=choices["data.augment"]),
        "files": {f"client_{client}": root / f"client_{client}.npz" for client in range(clients)},
        "server_files": {n: f for n in ("test", "validation") if (f := root / f"{n}.npz").exists()},
    }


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
