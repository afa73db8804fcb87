"""The last round before sampling: each site builds its block, and sends its columns' sums."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from fedlangevin.data.dataset import digest
from fedlangevin.federation.sums import Added, Moments
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.regression import characteristics, margins, outcomes, policy_checks
from fedlangevin.regression.block import Block
from fedlangevin.regression.design import Design
from fedlangevin.regression.families import family_of
from fedlangevin.regression.study import joined_study
from fedlangevin.tables.columns import opened_tables
from fedlangevin.tables.sources import SiteRows


class Opened(NamedTuple):
    """What a site keeps once the design is agreed: its block, and its rows for the margins."""

    block: Block
    population: margins.Population | None


def no_rows(design: Design) -> Opened:
    """Return an empty block of the design's shape, for a deployed server, which has no rows."""
    widths = len(design.features), 0, len(design.effect_scales), 0
    matrix, times, effects, groups = (np.zeros((0, width)) for width in widths)
    nothing = np.zeros(0)
    return Opened(
        Block(matrix, nothing, nothing, nothing, times, effects, nothing, groups, nothing), None
    )


@task(
    FACTS,
    "The sums and cross-products of its design's columns, and a digest",
    when="Once",
)
def design_sums(site: Site, design: Design) -> dict[str, Any]:
    joined_study(site, design)
    tables = opened_tables(site)
    one_row = tables[0].where(np.arange(1))
    features, _, made_of = design.matrix(one_row)
    effects, _, effects_made_of = design.effect_matrix(one_row)
    block = Block._make(map(np.concatenate, zip(*(_block(design, t) for t in tables), strict=True)))
    order = np.lexsort([*block.groups.T[::-1], block.owners])
    block, counts = block.where(order), np.concatenate(list(map(design.frequencies, tables)))[order]
    with site.policy_check() as policy:
        for cases in tables:
            policy_checks.check_parts(policy, design, cases)
        for own in np.unique(block.owners) if site.objection is None else ():
            rows = slice(*np.searchsorted(block.owners, [own, own + 1]))
            policy_checks.check_block(
                policy, design, made_of + effects_made_of, block.where(rows), counts[rows]
            )
    if design.weights is not None:
        block = block.where(np.arange(len(counts)).repeat(counts))
    tables = list(map(design.repeated, tables))
    site.opened = Opened(block, margins.population(design, tables))
    numbers = block.group_numbers()
    return _sums(block.matrix) | {
        "of_effects": _sums(block.effects),
        "features": features,
        "effects": effects,
        "made_of": made_of,
        "groups": Added(numbers[-1] + 1),
        "outcome": family_of(design).outcome_sums(block),
        "characteristics": characteristics.sums(design, tables, by_site=not site.is_masked),
        "digests": [_digest(design, own) for own in block.by_site()],
    }


def _block(design: Design, cases: SiteRows) -> Block:
    """Return one table's rows as a block, in their original order."""
    owners = pd.Index(list(design.sites), dtype=object).get_indexer(cases.sites)
    groups = [design.stratum_of(cases)] if design.formula.strata else []
    for grouping in design.formula.groupings:
        labels = pd.DataFrame({name: design.group_labels(cases, name) for name in grouping})
        groups.append(labels.groupby(list(grouping)).ngroup().to_numpy())
    return Block(
        design.matrix(cases)[1],
        *outcomes.read(design, cases),
        design.offsets(cases),
        outcomes.times_of(design, cases),
        design.effect_matrix(cases)[1],
        owners,
        np.array(groups, int).reshape(len(groups), len(owners)).T,
        cases.people,
    )


def _sums(matrix: np.ndarray) -> dict[str, Any]:
    is_other = (matrix != 0) & (matrix != 1)
    return {"moments": Moments.of(matrix), "not_binary": Added(is_other.any(0))}


def _digest(design: Design, block: Block) -> str:
    parts = [*block[:4], block.times, block.effects, block.group_numbers()]
    is_plain = not design.formula.times and (block.effects == 1).all()
    if is_plain and design.formula.groupings in ([], [(design.site,)]):
        del parts[4:]  # These add nothing here, and stored runs' fingerprints omit them.
    return digest(*(torch.from_numpy(np.ascontiguousarray(part)) for part in parts))
