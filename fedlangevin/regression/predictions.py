"""A fitted regression's draws, applied to new rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.randomness import generator
from fedlangevin.records import Tensors
from fedlangevin.regression import hazards
from fedlangevin.regression.coordinates import Coordinates
from fedlangevin.regression.design import CURVES, VISITS
from fedlangevin.tables.sources import SiteRows

_CHUNK_ROWS = 512


def even_normals(count: int, purpose: str) -> Tensor:
    """Return the normal's quantiles in a random order, which vary less than its draws would."""
    shares = (generator(0, purpose).permutation(count) + 0.5) / count
    return torch.special.ndtri(torch.from_numpy(shares))


@dataclass
class Predictor:
    coordinates: Coordinates
    x: Tensor
    """The posterior draws, `[draws, d]`."""
    effects: Tensor | None
    """The sites' own random effects, `[sites, draws, effects]`, or None if they are not known."""

    def predictor(self, cases: SiteRows, x: Tensor | None = None) -> Iterator[Tensor]:
        """Yield η for each row and draw, in chunks of rows. Unknown random effects are drawn."""
        design, x = self.coordinates.design, self.x if x is None else x
        known = [] if self.effects is None else list(design.sites)
        sites = pd.Index(known, dtype=object).get_indexer(cases.sites)
        columns = (*design.standardised(cases), design.offsets(cases), sites)
        chunks = (torch.from_numpy(column).split(_CHUNK_ROWS) for column in columns)
        return (self._chunk(x, *chunk) for chunk in zip(*chunks, strict=True))

    def summaries(self, cases: SiteRows) -> dict[str, Tensor]:
        """Return each row's predictive summaries by name, such as its mean or its probabilities.

        For survival, the mean is the hazard ratio against a row at the columns' means.
        """
        is_relative = self.coordinates.design.formula.times
        x = self.coordinates.without_intercept(self.x) if is_relative else self.x
        chunks = list(map(self._summaries, self.predictor(cases, x)))
        return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def survival(self, cases: SiteRows, times: np.ndarray, summaries: Tensors) -> Tensor:
        """Return survival probabilities `[rows, times, draws]`, with NaN beyond the follow-up."""
        coordinates, design = self.coordinates, self.coordinates.design
        if design.formula.strata:
            x = coordinates.without_intercept(summaries["baseline_draws"])
            baseline = self._own_baselines(cases, times, summaries["baselines"])
        else:
            family: Any = coordinates.family
            begin, extras = design.knots[CURVES][0], coordinates.extras(self.x)
            since_zero = family.cumulative_baseline(np.r_[begin, times.clip(min=begin)], extras)
            x, baseline = self.x, since_zero[1:] - since_zero[0]
        ratios = torch.cat(list(self.predictor(cases, x))).exp()
        curves = (-ratios[:, None] * baseline).exp()
        curves[:, torch.from_numpy(times > design.knots[CURVES][-1])] = torch.nan
        return curves

    def _own_baselines(self, cases: SiteRows, times: np.ndarray, tables: Tensor) -> Tensor:
        """Return the cumulative baseline hazard of each row's site and stratum.

        Each interval's rate is drawn from its gamma posterior, given the draw.
        """
        design = self.coordinates.design
        known = list(design.sites) if len(tables) == len(design.sites) else []
        sites = pd.Index(known, dtype=object).get_indexer(cases.sites)
        grid, found = np.array(design.knots[CURVES]), {}
        spans = hazards.time_at_risk(np.column_stack([0 * times, times]), grid)
        # The events of a visit's interval are at one time inside it, and all count from its start.
        spans = np.where(
            np.isin(grid[:-1], design.knots.get(VISITS, [])) & (spans > 0), np.diff(grid), spans
        )
        for site, stratum in set(keys := list(zip(sites, design.stratum_of(cases), strict=True))):
            table = (tables[site] if site >= 0 else tables.sum(0))[stratum].numpy()
            events, exposure = table[:, :1], table[:, 1:]
            counts = generator(0, "baseline").gamma(events, size=exposure.shape)
            cumulative = spans @ (counts / np.where(exposure > 0, exposure, np.inf))
            followed = np.flatnonzero(exposure[:, 0]).max(initial=-1) + 1
            cumulative[times > grid[followed]] = np.nan
            found[site, stratum] = torch.from_numpy(cumulative)
        return torch.stack([found[key] for key in keys])

    @cached_property
    def _normals(self) -> Tensor:
        return even_normals(len(self.x), "new site")

    def _chunk(
        self, x: Tensor, matrix: Tensor, columns: Tensor, offsets: Tensor, sites: Tensor
    ) -> Tensor:
        """Return η for one chunk of rows, with known random effects added and the others drawn."""
        eta, covariance = (
            self.coordinates.predictor(matrix, offsets, x),
            self.coordinates.covariance,
        )
        if not covariance.count:
            return eta
        variances = (columns @ self.coordinates.root(x)).square()
        if self.effects is not None:
            is_known, own = sites >= 0, slice(covariance.of_sites)
            eta += (self.effects[sites] * columns[:, None, own]).sum(2) * is_known[:, None]
            variances[:, is_known, own] = 0
        return eta + variances.sum(2).sqrt().T * self._normals

    def _summaries(self, eta: Tensor) -> dict[str, Tensor]:
        family, extras = self.coordinates.family, self.coordinates.extras(self.x)
        if (each := family.mean(eta, extras)).ndim == 3:
            entropy = torch.special.entr(each.mean(1)).sum(1)
            information = (entropy - torch.special.entr(each).sum(2).mean(1)).clamp(min=0)
            return {
                "probabilities": each.mean(1),
                "entropy": entropy,
                "mutual_information": information,
            }
        between, mean = torch.var_mean(each, 1, correction=0, keepdim=True)
        within = family.variance(each, extras).mean(1, keepdim=True)
        return {"mean": mean, "epistemic_std": between.sqrt(), "std": (between + within).sqrt()}
