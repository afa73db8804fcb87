"""A regression's run folder, as the draws and the new rows that its tables are made of."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.records import Tensors
from fedlangevin.regression.coordinates import Coordinates
from fedlangevin.regression.design import Design
from fedlangevin.regression.formula import columns_of
from fedlangevin.regression.predictions import Predictor, even_normals
from fedlangevin.runs.reading.stored import StoredPosterior
from fedlangevin.runs.storage import files
from fedlangevin.tables.rows import Reading, Rows
from fedlangevin.tables.sources import SiteRows, site_labels

log = logging.getLogger(__name__)

_REMEDY = "Resume the run to finish it."


class Fitted:
    """A stored regression's design and draws, and the reading of new rows to predict for."""

    def __init__(self, stored: StoredPosterior) -> None:
        self._stored, self.design = stored, Design(**stored.record["design"])
        self.coordinates = Coordinates(self.design)

    @cached_property
    def draws(self) -> Tensor:
        return self._stored.read("x").flatten(0, 1)

    @cached_property
    def predictor(self) -> Predictor:
        """The predictor. If it has the sites' own effects, it uses the draws that go with them."""
        folder, count = self._stored.folder, self.coordinates.covariance.of_sites
        is_masked = self._stored.record["config"]["run"].get("secure_aggregation")
        if not count or (is_masked and not folder.sites_file.exists()):
            return Predictor(self.coordinates, self.draws, None)
        sites = files.read_tensors(folder.sites_file, _REMEDY)[0]
        x = folder.draws.read("x").flatten(0, 1)[sites["places"]]
        return Predictor(self.coordinates, x, sites["intercepts"].unflatten(1, (-1, count)))

    @cached_property
    def summaries(self) -> Tensors:
        file = self._stored.folder.summaries_file
        if self._stored.record["status"] != "finished":
            raise InputError(f"The sites compute this as the run ends. {_REMEDY}")
        return files.read_tensors(file, _REMEDY)[0] if file.exists() else {}

    @property
    def site_effect_names(self) -> list[str]:
        covariance = self.coordinates.covariance
        if not covariance.of_sites:
            raise InputError(
                "Only a formula with (1|site) or (x|site) has these. Fixed effects are among the "
                "coefficients, and the effects of groups inside a site stay there. If the groups "
                "are sites, name their column with site=."
            )
        return covariance.names[: covariance.of_sites]

    def deviations(self, effects: Tensor) -> Tensor:
        """Convert random effects from the standardised columns' scale to the columns' own units."""
        count = effects.shape[-1]
        return effects @ self.coordinates.covariance.to_original[:count, :count].T

    def fixed_parts(self, x: Tensor) -> Tensor:
        """Return the coefficient about which each site effect varies, or 0 if none is shown."""
        shown = self.design.features[self.coordinates.first_shown :]
        by_name = dict(zip(shown, self.coordinates.in_original_units(x).T, strict=False))
        return torch.stack([by_name.get(name, 0 * x[:, 0]) for name in self.site_effect_names], 1)

    def at_a_new_site(self) -> Tensor:
        """Return draws of each coefficient that varies between sites, at a site that is new."""
        count, x = len(self.site_effect_names), self.draws
        z = torch.stack([even_normals(len(x), f"new effect {e}") for e in range(count)], 1)
        effects = (self.coordinates.root(x)[:, :count, :count] @ z[..., None])[..., 0]
        return self.fixed_parts(x) + self.deviations(effects)

    def filled(self, given: Any) -> pd.DataFrame:
        """Return the given rows as a table, with typical values in the columns that they lack."""
        if given is None or isinstance(given, Mapping):
            columns = {str(name): np.atleast_1d(values) for name, values in (given or {}).items()}
            count = max(map(len, columns.values()), default=1)
            if any(len(values) not in (1, count) for values in columns.values()):
                raise InputError("Give each column one value, or as many as the others have.")
            each = {name: np.resize(values, count) for name, values in columns.items()}
            given = pd.DataFrame(each, index=range(count))
        if not isinstance(given, pd.DataFrame) or not len(given):
            raise InputError("Give the rows as a dict of values by column, or as a DataFrame.")
        design, present = self.design, set(map(canonical, given.columns))
        needed = columns_of([*design.formula.predictors, *design.strata])
        lacking = [name for name in needed if name not in present]
        if lacking and (unknown := sorted(present - {*needed, design.site})):
            raise InputError(f"The formula has no {unknown[0]!r}. It has: {', '.join(needed)}.")
        if untold := [name for name in lacking if name not in design.typical]:
            raise InputError(f"The column {untold[0]!r} has no typical value: give it one.")
        return given.assign(**{name: design.typical[name] for name in lacking})

    def complete_cases(self, table: pd.DataFrame) -> SiteRows:
        cases = self.cases(table)
        if not self.design.is_complete(cases, columns_of(self.design.formula.predictors)).all():
            raise InputError("A row lacks a value. Fill it in, or leave out its column.")
        return cases

    def cases(self, inputs: Any) -> SiteRows:
        """Read a table or file of new rows, with each row's site if it names one."""
        design = self.design
        written = [f.text for f in design.formula.factors if "^" in f.text and not f.is_factor]
        names = design.features + self.coordinates.covariance.names
        if lost := [text for text in written if not any(text in name for name in names)]:
            raise InputError(
                f"This run was fitted without the brackets of {lost[0]}: fit it again."
            )
        needed, reading = columns_of(design.formula.predictors), Reading(**design.reading)
        try:
            rows = Rows(inputs, "The table", needed, replace(reading, columns=None))
        except InputError:
            if reading.columns is None:
                raise
            rows = Rows(inputs, "The table", needed, reading)
        if known := {*design.formula.grouping_columns} & {*rows.frame.columns} - {design.site}:
            log.warning(
                "The effect of each %r stays at its site, so every row is predicted as for a new "
                "one. Leave out that column to say that this is what you want.",
                min(known),
            )
        has_sites = design.site in rows.frame.columns
        sites = site_labels(rows, design.site) if has_sites else np.full(len(rows), "", object)
        differs = design.has_site_effects or design.formula.strata
        if differs and (new := set(sites) - design.sites.keys() - {""}):
            log.info(
                "These sites are new, and are predicted as any site would be: %s.",
                ", ".join(sorted(new)[:10]),
            )
        return SiteRows(rows, np.arange(len(rows)), sites)
