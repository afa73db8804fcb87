"""What a private run refuses, because it would touch the data and add nothing to ε."""

import logging

from fedlangevin.data.tables.encoding import TableEncoding
from fedlangevin.errors import InputError
from fedlangevin.potentials.base import Potential
from fedlangevin.runs import selection
from fedlangevin.runs.description import Description
from fedlangevin.runs.targets import NetworkTarget
from fedlangevin.samplers import Sampler
from fedlangevin.samplers.private_fald import PrivateFALD

log = logging.getLogger(__name__)


def check(description: Description, sampler: Sampler, potential: Potential) -> None:
    """Also says what the run will spend."""
    if not isinstance(sampler, PrivateFALD):
        return
    target = description.target
    if not isinstance(target, NetworkTarget) or isinstance(target.data.encoding, TableEncoding):
        raise InputError(
            "A table's scales and categories come from its rows, so it cannot be private. Encode "
            "it with public figures, and use data=sites."
        )
    refused = {
        "A trained warm start": (
            hasattr(description.warm_start, "epochs"),
            "use warm_start=none, or public weights",
        ),
        "prior.variance=auto": (bool(selection.open_choices(description)), "give a number"),
        "The ensemble": (description.ensemble, "leave it out"),
        "Batch normalisation": (bool(potential.statistics.numel()), "freeze it, or use GroupNorm"),
        "A collate_fn or a sparse input": (
            target.data.encoding.kind == "tree",
            "give dense tensors of one shape",
        ),
    }
    for what, (applies, remedy) in refused.items():
        if applies:
            raise InputError(f"{what} is not counted in ε, so a private run refuses it: {remedy}.")
    each = sampler.epsilons()
    log.info(
        "The sites spend ε = %.3g to %.3g at δ = %g. Clipping changes the target: the draws are "
        "not of the exact posterior.",
        *(min(each), max(each), sampler.delta),
    )
