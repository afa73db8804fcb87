"""The jobs of `sample` and `regress`, deployed on this machine."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fedlangevin.data.dataset import Examples
from fedlangevin.data.fields import fields_of
from fedlangevin.data.formulas.sites import sources_of
from fedlangevin.deploy.assignment import Assignment
from fedlangevin.deploy.local import run_locally, site_names
from fedlangevin.deploy.modules import described
from fedlangevin.deploy.recipes import NetworkRecipe, Recipe, RegressionRecipe
from fedlangevin.errors import InputError
from fedlangevin.potentials.likelihoods import Likelihood
from fedlangevin.potentials.model import FlatModel
from fedlangevin.runs.description import Description
from fedlangevin.runs.regression import RegressionTarget
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import NetworkTarget


def deploy_regression(description: Description, folder: RunFolder) -> None:
    target = description.target
    assert isinstance(target, RegressionTarget)
    tables = sources_of(target.study.tables)
    if not all(isinstance(table, str | Path) for table in tables.values()):
        raise InputError("A deployed site reads its own file: give paths, not DataFrames.")
    recipe = RegressionRecipe(replace(target.study, tables=None), target.std, target.spread)
    files = [Path(table).expanduser() for table in tables.values()]
    run_locally(_assignment(description, recipe, list(tables)), files, {}, folder)


def deploy_network(
    description: Description, model: Any, names: list[Any], folder: RunFolder
) -> None:
    """Each client's examples go into a file that only its site is told of."""
    target = description.target
    assert isinstance(target, NetworkTarget)
    data, likelihood = target.data, target.likelihood.to_json()
    if type(target.likelihood) not in Likelihood.built_in.values():
        raise InputError(
            "A deployed run takes Categorical, Bernoulli or Gaussian as its likelihood."
        )
    if description.ensemble:
        raise InputError("The ensemble pools the data, so it cannot be deployed: leave it out.")
    if not all(
        isinstance(e.inputs, Tensor) for e in (data.clients.examples, *data.held_out.values())
    ):
        raise InputError(
            "Deployed sites hold dense tensors of one shape: give those, not a stream."
        )

    def outputs_of(flat: FlatModel) -> Tensor:
        flat.fields, few = fields_of(data.encoding), data.clients.examples.inputs[:8]
        is_as_stored = flat.fields is not None or not few.is_floating_point()
        return flat.try_on(few if is_as_stored else few.to(flat.dtype))[0]

    mean = target.prior.mean
    recipe = NetworkRecipe(
        model=described(model, outputs_of),
        likelihood=likelihood,
        prior=replace(
            target.prior, mean=mean.state_dict() if isinstance(mean, nn.Module) else mean
        ),
        computing=target.computing,
        encoded={"encoding": data.encoding.to_json(), "classes": data.classes},
    )
    assignment = _assignment(description, recipe, names)
    with tempfile.TemporaryDirectory(prefix="fedlangevin-") as scratch:
        files = [
            _saved(client, Path(scratch, f"{i}.npz"))
            for i, client in enumerate(data.clients.each())
        ]
        own = {
            name: _saved(part, Path(scratch, f"{name}.npz")) for name, part in data.held_out.items()
        }
        run_locally(assignment, files, own, folder)


def _assignment(description: Description, recipe: Recipe, names: list[Any]) -> Assignment:
    shared = ("seed", "chains", "device", "sampler", "warm_start", "length")
    given = {name: getattr(description, name) for name in shared}
    return Assignment(sites=site_names(names), recipe=recipe, **given)


def _saved(examples: Examples, path: Path) -> Path:
    x, y = (
        t.float() if t.dtype == torch.bfloat16 else t for t in (examples.inputs, examples.targets)
    )
    np.savez(path, x=x.numpy(), y=y.numpy())
    return path
