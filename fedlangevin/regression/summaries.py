"""The rounds after sampling that need the rows: margins, baselines, and checks of the model."""

import torch
from torch import Tensor

from fedlangevin.federation.tasks import SUM, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.records import Tensors
from fedlangevin.regression import hazards, margins
from fedlangevin.regression.coordinates import Coordinates
from fedlangevin.regression.potential import RegressionPotential
from fedlangevin.runs.evaluation.sites import spread_over

_FOR_MARGINS, _FOR_CURVES, _FOR_QUADRATURE = 1000, 500, 40
_MORE_NODES, _LARGEST_QUADRATURE_ERROR = 4, 0.1


def gathered(clients: Transport, coordinates: Coordinates, draws: Tensor) -> Tensors:
    """Ask the sites for the margins, trends in time and baselines that apply to this model."""
    design, found = coordinates.design, {}
    if margins.changes(design):
        sums = clients.sum(margins.marginal_sums, draws[spread_over(draws, _FOR_MARGINS)])
        found["margins"] = sums[0, 0] / sum(clients.site.potential.sizes)
    if design.formula.times:
        found["trends"] = clients.sum(hazards.trends_in_time, draws.mean(0))[0, 0]
    if design.formula.strata and hazards.count_strata(design) <= hazards.MOST_STRATA:
        found["baseline_draws"] = x = draws[spread_over(draws, _FOR_CURVES)]
        if clients.site.is_masked:
            found["baselines"] = clients.sum(hazards.baselines_together, x)[0]
        else:
            found["baselines"] = clients.gather(hazards.baselines, x)[0]
    return {name: values.cpu() for name, values in found.items()}


def about_quadrature(clients: Transport, coordinates: Coordinates, draws: Tensor) -> list[str]:
    """Return a note if more quadrature nodes would change the posterior noticeably.

    An error in U moves a mean, in standard deviations, by no more than the error's own standard
    deviation over the draws.
    """
    if not coordinates.covariance.count or coordinates.family.is_measurement or len(draws) < 2:
        return []
    errors = clients.sum(quadrature_errors, draws[spread_over(draws, _FOR_QUADRATURE)])
    if not (error := float(errors.std())) > _LARGEST_QUADRATURE_ERROR:
        return []
    return [
        "The integral over the random effects is rough here, as with tiny groups and a large "
        f"spread. An estimate may be off by up to {error:.1f} of its standard deviation."
    ]


@task(SUM, "How its loss changes with more nodes", when="At the end", may_be_nan=True)
def quadrature_errors(site: Site, x: Tensor) -> Tensor:
    potential, x = as_kind(RegressionPotential, site.potential), x.to(site.potential.device)
    differences = (
        (potential.log_likelihood(piece, x, _MORE_NODES) - potential.log_likelihood(piece, x)).sum(
            0
        )
        for piece in potential.pieces
    )
    return sum(differences, torch.zeros(()))[None, None]
