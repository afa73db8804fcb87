"""A run's target without its data: how a site makes its part, and the server a part with none."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from fedlangevin.data import arrays, encoding_kinds
from fedlangevin.data.dataset import EVERYONE, Clients, Divided, Examples, Share
from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.data.formulas import formula as formulas
from fedlangevin.data.formulas.agreement import Block, agree, agree_on_kinds
from fedlangevin.data.formulas.design import Design
from fedlangevin.data.formulas.study import Study, opened
from fedlangevin.data.numbers import read_npz
from fedlangevin.data.tables.across_sites import SiteTables
from fedlangevin.deploy.modules import DescribedModule
from fedlangevin.errors import DisagreementError
from fedlangevin.models import specification
from fedlangevin.potentials import likelihoods
from fedlangevin.potentials.empirical import NetworkPotential
from fedlangevin.potentials.engines.choice import Computing
from fedlangevin.potentials.priors import GaussianPrior
from fedlangevin.runs.evaluation.at_sites import HeldOut
from fedlangevin.runs.regression import RegressionTarget
from fedlangevin.runs.targets import NetworkTarget, Target
from fedlangevin.settings import Record
from fedlangevin.transports.site import Site


class Place(NamedTuple):
    """Where a site stands."""

    file: str
    names: list[str]
    share: Share
    seed: int
    device: torch.device
    is_private: bool


class Recipe(Record, ABC):
    @abstractmethod
    def at_site(self, place: Place) -> tuple[Site, dict[str, Any]]:
        """The site with its data, and what all sites have agreed on."""

    @abstractmethod
    def at_server(self, agreed: dict[str, Any], own_files: dict[str, str]) -> Target:
        """`own_files` are the server's own `test` and `validation` data, if it has any."""

    @abstractmethod
    def describe(self, file: str) -> str:
        """What the study would read from this file. Refuses one that does not fit."""

    def imports(self) -> set[str]:
        return set()


@dataclass(frozen=True)
class RegressionRecipe(Recipe):
    study: Study
    std: float | None
    spread: float

    def at_site(self, place: Place) -> tuple[Site, dict[str, Any]]:
        tables = dict.fromkeys(place.names) | {place.names[place.share.rank]: place.file}
        design, block, notes = agree(replace(self.study, tables=tables), place.share)
        potential = self._target(design, block, notes).potential(
            place.seed, place.device, place.share
        )
        agreed = {"design": design.to_json(), "sizes": block.sizes, "digest": block.fingerprint}
        return Site(potential), agreed | {"notes": notes}

    def at_server(self, agreed: dict[str, Any], own_files: dict[str, str]) -> Target:
        design, nothing = Design(**agreed["design"]), np.zeros(0)
        columns = np.zeros((0, len(design.features))), nothing, nothing, nothing
        return self._target(
            design, Block(*columns, agreed["sizes"], range(0), agreed["digest"]), agreed["notes"]
        )

    def describe(self, file: str) -> str:
        design, (cases,), _ = opened(
            replace(self.study, tables={"this site": file}, site=None),
            EVERYONE,
            is_one_of_many=True,
        )
        agree_on_kinds(design, [cases], EVERYONE)
        used = [c for c in formulas.columns_of(design.formula.expressions) if c != design.site]
        complete = int(design.is_complete(cases, used).sum())
        kinds = [f"{c} ({'labels' if c in design.labelled else 'numbers'})" for c in used]
        return f"{complete} of {len(cases.positions)} rows have all of: {', '.join(kinds)}."

    def _target(self, *agreed: Any) -> RegressionTarget:
        return RegressionTarget(study=self.study, std=self.std, spread=self.spread, agreed=agreed)


@dataclass(frozen=True, kw_only=True)
class NetworkRecipe(Recipe):
    model: dict[str, Any] | DescribedModule
    """A config's section, or a module from Python."""
    likelihood: dict[str, Any]
    prior: GaussianPrior
    computing: Computing
    tables: SiteTables | None = None
    """Without it, a site's file is an `.npz`."""
    encoded: dict[str, Any] | None = None
    """The `encoding` and the `classes`, if the files hold what is already encoded."""
    augment: bool = False

    def imports(self) -> set[str]:
        is_section = isinstance(self.model, dict)
        return specification.targets(self.model if is_section else vars(self.model)["layers"])

    def at_site(self, place: Place) -> tuple[Site, dict[str, Any]]:
        data = self._read(place.file, place.share, place.names)
        data = data._replace(held_out={} if place.is_private else data.held_out)
        examples = data.clients.examples
        form = {
            "encoding": data.encoding.to_json(),
            "targets": [list(examples.targets.shape[1:]), examples.targets.is_floating_point()],
            "splits": list(data.held_out),
        }
        answers = place.share.survey(
            form | {"digests": [e.fingerprint() for e in data.held_out.values()]}
        )
        for key, what in {
            "encoding": "inputs",
            "targets": "targets",
            "splits": "test data",
        }.items():
            if unlike := [
                n for n, a in zip(place.names, answers, strict=True) if a[key] != answers[0][key]
            ]:
                raise DisagreementError(
                    f"Sites {place.names[0]!r} and {unlike[0]!r} differ in the shape or type of "
                    f"their {what}. Save the same arrays at every site."
                )
        potential = self._target(data).potential(place.seed, place.device, place.share)
        assert isinstance(potential, NetworkPotential)
        digests = {
            split: "".join(a["digests"][i] for a in answers)
            for i, split in enumerate(data.held_out)
        }
        agreed = {"classes": data.classes, "sizes": data.clients.sizes, "names": data.site_names}
        held_out = HeldOut(potential.network, data.held_out)
        return Site(potential, held_out=held_out), form | agreed | {"digests": digests}

    def at_server(self, agreed: dict[str, Any], own_files: dict[str, str]) -> Target:
        encoding, classes = encoding_kinds.from_json(agreed["encoding"]), agreed["classes"]
        shape, are_floats = agreed["targets"]
        # The model is tried on these, and they belong to no client.
        stand_in = Examples(
            encoding.blank(),
            torch.ones(1, *shape, dtype=torch.float32 if are_floats else torch.int64),
        )
        own = {name: self._own(file, encoding, classes) for name, file in own_files.items()}
        data = Divided(
            Clients(stand_in, agreed["sizes"], range(0)), own, encoding, classes, agreed["names"]
        )
        at_sites = {} if own else agreed["digests"]
        return replace(self._target(data), held_at_sites=at_sites)

    def describe(self, file: str) -> str:
        if self.tables is not None:
            cells, kinds = self.tables.opened(file)
            columns = ", ".join(f"{name} ({kind or 'empty'})" for name, kind in kinds.items())
            return f"{len(cells.sheet.cells)} rows have a target. The other columns: {columns}."
        data = self._read(file, EVERYONE, ["this site"])
        return f"{data.clients.sizes[0]} examples of shape {list(data.encoding.shape)}."

    def _read(self, file: str, share: Share, names: list[str]) -> Divided:
        regression = not likelihoods.from_json(self.likelihood).classifies
        if self.tables is not None:
            return self.tables.read(file, share, names, regression)
        if self.encoded is None:
            return arrays.of_sites([file], len(names), share, regression)
        encoding, classes = (
            encoding_kinds.from_json(self.encoded["encoding"]),
            self.encoded["classes"],
        )
        return Divided(
            Clients.of([self._own(file, encoding, classes)], len(names), share),
            {},
            encoding,
            classes,
        )

    def _own(self, file: str, encoding: Encoding, classes: list[str] | None) -> Examples:
        named = read_npz(file)
        if self.encoded is None:
            return arrays.labelled(*arrays.pair(named, "", file), encoding, classes, file)
        return Examples(as_tensor(named["x"]).to(encoding.blank().dtype), as_tensor(named["y"]))

    def _target(self, data: Divided) -> NetworkTarget:
        likelihood = likelihoods.from_json(self.likelihood)
        outputs, model = likelihood.outputs_for(len(data.classes or ())), self.model
        build: Callable[[], nn.Module] = (
            (lambda: specification.build_model(model, data.encoding, outputs))
            if isinstance(model, dict)
            else model.build
        )
        return NetworkTarget(
            data=data.augmented() if self.augment else data,
            build=build,
            likelihood=likelihood,
            prior=self.prior,
            computing=self.computing,
        )
