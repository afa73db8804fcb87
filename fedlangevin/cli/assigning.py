"""From a config to what the sites of a deployed run are given."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlangevin.cli import targets
from fedlangevin.cli.config import Choices
from fedlangevin.data.formulas.sites import sources_of
from fedlangevin.data.tables.across_sites import SiteTables
from fedlangevin.deploy.assignment import Assignment
from fedlangevin.deploy.recipes import NetworkRecipe, Recipe, RegressionRecipe
from fedlangevin.errors import InputError
from fedlangevin.potentials.engines.choice import Computing


def assignment_of(choices: Choices, sites: dict[str, str], overridden: list[str]) -> Assignment:
    config = choices.config
    if config["evaluation"].get("ensemble") or config["evaluation"]["reference"]:
        raise InputError(
            "evaluation.ensemble and evaluation.reference need the data in one place: leave them "
            "out of a deployed run."
        )
    methods: dict[str, Any] = targets.methods(choices)
    if getattr(methods["warm_start"], "cache", None):  # It is a path on this machine.
        methods["warm_start"] = replace(methods["warm_start"], cache=None)
    return Assignment(
        sites=sites,
        recipe=_recipe(choices),
        timeout=config["run"]["peer_timeout"],
        largest_reply=config["run"].get("largest_reply", Assignment.largest_reply),
        **methods,
        origin=choices.used(overridden),
    )


def local_files(choices: Choices) -> tuple[dict[str, Path], dict[str, Path]]:
    """Each site's, and the server's own."""
    _require_files_by_site(choices)
    if choices["data.name"] != "sites":
        if choices["data.file"] is None:
            raise InputError("Name a file for each site, as in data.file='sites/*.csv'.")
        return {name: Path(file) for name, file in sources_of(choices["data.file"]).items()}, {}
    root, clients = Path(choices["data.root"]), choices["partition.clients"]
    files = {f"client_{client}": root / f"client_{client}.npz" for client in range(clients + 1)}
    if [path.exists() for path in files.values()] != [True] * clients + [False]:
        raise InputError(
            f"{root} must hold client_0.npz to client_{clients - 1}.npz, and no more. Check "
            "data.root and partition.clients."
        )
    files.popitem()
    own = {name: root / f"{name}.npz" for name in ("test", "validation")}
    return files, {name: path for name, path in own.items() if path.exists()}


def _require_files_by_site(choices: Choices) -> None:
    if choices["data.name"] not in ("regression", "table", "sites"):
        raise InputError(
            f"data={choices['data.name']} is one data set, and a deployed site has its own file. "
            "Use data=sites, data=table or experiment=regression."
        )


def _recipe(choices: Choices) -> Recipe:
    _require_files_by_site(choices)
    if choices["data.name"] == "regression":
        target = targets.regression(choices, needs_file=False)
        return RegressionRecipe(replace(target.study, tables=None), target.std, target.spread)
    tables = None
    if choices["data.name"] == "table":
        if choices["data.target"] is None or choices["partition.name"] not in ("auto", "natural"):
            raise InputError("Deployed tables need data.target=COLUMN, and take no partition.")
        tables = SiteTables(
            reading=targets.reading(choices), **choices.arguments("data", SiteTables)
        )
    return NetworkRecipe(
        model=targets.model_section(choices),
        likelihood=targets.likelihood_of(choices).to_json(),
        prior=targets.prior_of(choices),
        computing=choices.build("model", Computing),
        tables=tables,
        augment=choices["data.augment"],
    )
