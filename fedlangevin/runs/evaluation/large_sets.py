"""Held-out sets whose running average would not fit: they are scored from the stored draws."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from fedlangevin.networks.chunked_average import ChunkedAverage
from fedlangevin.networks.chunks import count_outputs
from fedlangevin.networks.likelihoods.tally import Tally
from fedlangevin.records import Tensors
from fedlangevin.runs.evaluation.halves import Halves
from fedlangevin.runs.storage import files

GROWTH = 4
"""A large set is scored again when the draws have grown by this factor, and at the end.

All those passes together cost less than three passes over the final draws.
"""
MOST_STORED = 2**27
"""Predictions with more numbers than this, a gigabyte, are not written to a file."""


@dataclass(frozen=True)
class Scored:
    """What one pass over the draws has found."""

    whole: Tally
    unscaled: Tally
    latest: Tally
    """The tally of the first chain's newest draw."""
    halves: list[Tally]
    """The tallies of each half of the chains. One chain has none."""


def can_store(average: ChunkedAverage) -> bool:
    return count_outputs(average.network, average.inputs) <= MOST_STORED


def score_draws(average: ChunkedAverage, predictions_file: Path | None) -> Scored:
    """Make one pass over the draws, and write the predictions on the way if they are few enough."""
    found: dict[str, Tensors] = {}
    with ExitStack() as stack:
        write = None
        if predictions_file is not None and can_store(average):
            write = stack.enter_context(files.writing_rows(predictions_file, len(average.inputs)))
        for rows, part in average.empty_parts(for_scores=True):
            part.logit_scale, halves = average.logit_scale, Halves(part)
            for x, statistics in average.draws():
                latest = halves.add(x, statistics)
            tallies = {"whole": part.tally()}
            tallies["unscaled"] = (
                tallies["whole"] if part.logit_scale == 1 else part.scaled(1.0).tally()
            )
            tallies["latest"] = tallies["unscaled"] if part.count == 1 else latest.tally()
            tallies |= {f"half {i}": half.tally() for i, half in enumerate(halves.averages())}
            for name, tally in tallies.items():
                tally.put_into(found.setdefault(name, {}), rows.start or 0, len(average.inputs))
            if write is not None:
                write(part.prediction().double().numpy())
    whole, unscaled, newest, *of_halves = map(Tally, found.values())
    return Scored(whole, unscaled, newest, of_halves)
