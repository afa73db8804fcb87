"""What sites send for survival curves, and for the check of proportional hazards."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.federation.tasks import EACH, SUM, Site, as_kind, task
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.design import CURVES, VISITS, Design
from fedlangevin.regression.families.cox import Cox
from fedlangevin.regression.potential import RegressionPotential
from fedlangevin.samplers.adaptation.laplace import derivatives_of

log = logging.getLogger(__name__)

MOST_STRATA = 24
"""The most strata inside a site that get curves. With more, as in matched pairs, none do."""
_CHUNK_ROWS = 1024


def count_strata(design: Design) -> int:
    return int(np.prod([len(design.levels[stratum.text]) for stratum in design.strata]))


def warn_of_curves(design: Design) -> None:
    """Say what a reader of this design's survival curves could take wrongly."""
    if begin := design.knots[CURVES][0]:
        log.warning("Few entered before %g, so the curves are for those who survived to it.", begin)
    elif len(design.formula.times) > 1 and VISITS not in design.knots:
        log.warning("This run's curves count a hazard before anyone entered. Fit it again.")
    if len(design.knots.get(VISITS, ())) > 1 and not design.formula.strata:
        log.warning(
            "Many events are tied at a few times, such as visits, and a smooth baseline drops too "
            "late for them. For curves that drop at each visit, add strata(%s).",
            design.site,
        )


def time_at_risk(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the time that each row spends at risk in each interval of the grid."""
    start, end = (column[:, None].clip(grid[:-1], grid[1:]) for column in times.T)
    return end - start


@task(
    EACH,
    "Events and time at risk by interval; a policy joins intervals, and rounds the time",
    when="At the end, for Cox's curves",
    may_be_nan=True,
)
def baselines(site: Site, x: Tensor) -> Tensor:
    """Return the events and time at risk, as `[1, sites, strata, intervals, 1 + draws]`.

    The last dimension has the number of events, and then the time at risk at each draw, in which
    each row is weighted by its hazard ratio. Under a policy all draws get that at their mean, since
    its changes with the draws would split it by the rows' values, down to one person's.
    """
    potential = as_kind(RegressionPotential, site.potential)
    least = site.policy.least_cell if site.policy else 1
    strata = range(count_strata(potential.coordinates.design))
    by_site = [
        torch.stack(
            [_baseline(potential, own.where(own.groups[:, 0] == s), x, least) for s in strata]
        )
        for own in potential.block.by_site()
    ]
    return torch.stack(by_site)[None]


@task(
    SUM,
    "Events and time at risk in agreed intervals, over all sites together",
    when="At the end, for Cox's curves under secure aggregation",
    may_be_nan=True,
)
def baselines_together(site: Site, x: Tensor) -> Tensor:
    return baselines(site, x)


def _baseline(potential: RegressionPotential, block: Block, x: Tensor, least: int) -> Tensor:
    """Return one stratum's events and weighted time at risk, as `[intervals, 1 + draws]`."""
    coordinates, draws = potential.coordinates, len(x)
    x = x.cpu().mean(0, keepdim=True) if least > 1 else x.cpu()
    grid, ends = np.array(coordinates.design.knots[CURVES]), block.times[:, 1]
    table = torch.zeros(len(grid) - 1, 1 + len(x), dtype=torch.float64)
    is_counted = (block.outcomes > 0) & (ends >= grid[0]) & (ends <= grid[-1])
    places = np.searchsorted(grid, ends[is_counted]).clip(min=1) - 1
    table[:, 0] = torch.from_numpy(np.bincount(places, minlength=len(table)))
    for first in range(0, len(ends), _CHUNK_ROWS):
        rows = block.where(slice(first, first + _CHUNK_ROWS))
        matrix, offsets = torch.from_numpy(rows.matrix), torch.from_numpy(rows.offsets)
        ratios = coordinates.predictor(matrix, offsets, coordinates.without_intercept(x)).exp()
        times = _through_visits(rows, grid, coordinates.design.knots.get(VISITS, []))
        table[:, 1:] += torch.from_numpy(time_at_risk(times, grid)).T @ ratios
    if least == 1:
        return table
    last_seen = pd.Series(ends).groupby(block.people).max().to_numpy()
    followed = int((np.count_nonzero(last_seen[:, None] > grid[:-1], axis=0) >= least).sum())
    firsts = np.unique(block.people[is_counted], return_index=True)[1]
    people = np.bincount(places[firsts], minlength=len(table))
    joined = _joined(table, people[:followed], torch.from_numpy(np.diff(grid)), least)
    return torch.cat([joined[:, :1], joined[:, 1:].expand(-1, draws)], 1)


def _through_visits(rows: Block, grid: np.ndarray, visits: Sequence[float]) -> np.ndarray:
    """Return the rows' times, with ends inside a visit's interval moved as in a life table.

    A row that is censored at a visit has come through it, and an event is at risk for half of it.
    """
    starts, ends = rows.times.T
    places = (np.searchsorted(grid, ends) - 1).clip(0, len(grid) - 2)
    first, last = grid[places], grid[places + 1]
    moved = np.where(rows.outcomes > 0, (np.maximum(first, starts) + last) / 2, last)
    is_at_visit = np.isin(first, visits) & (first < ends) & (ends <= last)
    return np.column_stack([starts, np.where(is_at_visit, moved, ends)])


def _joined(table: Tensor, people: np.ndarray, widths: Tensor, least: int) -> Tensor:
    """Merge intervals until `least` people have an event in each, and round the time at risk.

    `people` counts them in each interval in which enough are at risk. Later intervals stay zero.
    """
    cuts, joined = [0], torch.zeros_like(table)
    for end in range(1, len(people) + 1):
        if people[cuts[-1] : end].sum() >= least <= people[end:].sum():
            cuts.append(end)
    for run in map(slice, cuts, [*cuts[1:], len(people)]):
        if people[run].sum() >= least:
            events, time = table[run].sum(0).tolist()
            sums = table.new_tensor([events, float(f"{time:.2g}")])
            joined[run] = (widths[run] / widths[run].sum()).outer(sums)
    return joined


@task(
    SUM,
    "The partial likelihood's gradient and Hessian, weighted by time",
    when="At the end, for survival",
    may_be_nan=True,
)
def trends_in_time(site: Site, x: Tensor) -> Tensor:
    """Return the partial likelihood's derivatives, with each event weighted by 1, g and g².

    g is roughly the rank of the event's time, scaled to run from −1 to 1.
    """
    potential = as_kind(RegressionPotential, site.potential)
    coordinates, block, device = potential.coordinates, potential.block, potential.device
    if not coordinates.design.formula.strata:
        block = block._replace(groups=block.owners[:, None])
    cox, grid = Cox(coordinates.design), coordinates.design.knots[CURVES]

    def weighted(piece: RowChunk, weights: Tensor, points: Tensor) -> Tensor:
        eta = coordinates.predictor(piece.matrix, piece.offsets, points)
        return weights @ cox.by_event(piece, eta)

    x, total = x[: coordinates.features].to(device), []
    for rows in map(block.where, block.cuts()):
        piece = RowChunk.of(rows, 0, device)._replace(own=cox.prepared(rows, device))
        ranks = np.interp(piece.own.times.cpu().numpy(), grid, np.linspace(-1, 1, len(grid)))
        terms = [partial(weighted, piece, x.new_tensor(ranks**power)) for power in range(3)]
        total.append(torch.stack([derivatives_of([(len(piece.y), term)], x) for term in terms]))
    return torch.stack(total).sum(0)[None, None]


def proportionality_tests(design: Design, trends: Tensor) -> dict[str, tuple[float, int]]:
    """Return χ² and degrees of freedom of Grambsch and Therneau's test, by term and for all."""
    scores, information = trends[:2, 1, 1:].numpy(), -trends[:, 2:, 1:][:, 1:].numpy()
    explained = information[1] @ np.linalg.pinv(information[0], 1e-10, hermitian=True)
    score, variance = scores[1] - explained @ scores[0], information[2] - explained @ information[1]
    terms, found = np.array(design.terms[1:]), {}
    for name in [*dict.fromkeys(terms), "all terms"] if len(terms) else ():
        chosen = np.flatnonzero((terms == name) | (name == "all terms"))
        sizes, directions = np.linalg.eigh(variance[np.ix_(chosen, chosen)])
        is_told = sizes > 1e-8  # A term that is constant in every stratum tells nothing.
        squares = np.square(score[chosen] @ directions)[is_told] / sizes[is_told]
        found[str(name)] = float(squares.sum()), int(is_told.sum())
    return found
