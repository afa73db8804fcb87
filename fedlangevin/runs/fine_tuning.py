"""The sizes of a run that fine-tunes adapters, for which a pass is costly and a few suffice."""

import logging
import math
from dataclasses import replace
from typing import Any

from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.tensor_kinds import is_adapter
from fedlangevin.potentials.base import Potential, batch_share
from fedlangevin.runs.spec import RunSpec

log = logging.getLogger(__name__)

_CHAINS, _PASSES, _DRAWS, _POINTS_OF_A_CURVE = 2, 4, 8, 4
_LEAST_STEPS, _USUAL_STEPS = 100, 400
_LEAST_EXAMPLES, _MOST_EXAMPLES, _LABELS_AN_EXAMPLE = 32, 256, 16
"""The range of the examples in a step, over all clients. So many tokens count as one example."""


def suited(spec: RunSpec, potential: Potential) -> RunSpec:
    """Return the spec with the sizes that it leaves open, if it fine-tunes adapters."""
    sampler: Any = spec.sampler
    is_open = isinstance(potential, NetworkPotential) and getattr(sampler, "edition", 1) > 1
    if not is_open or not any(map(is_adapter, potential.shapes)):
        return spec
    assert isinstance(potential, NetworkPotential)
    sizes, batch = potential.sizes, sampler.batch_size
    if batch == "auto":
        worth = max(1, potential.source.data.examples.targets[0].numel() / _LABELS_AN_EXAMPLE)
        wanted = _PASSES * sum(sizes) * worth / _USUAL_STEPS
        pooled = min(max(wanted, _LEAST_EXAMPLES), _MOST_EXAMPLES) / worth
        # A site with a policy sends no gradient of fewer examples than its least cell.
        batch = max(math.ceil(pooled / len(sizes)), spec.policy.least_cell if spec.policy else 1)
    steps = spec.length.iterations or max(_LEAST_STEPS, round(_PASSES / batch_share(sizes, batch)))
    asked = replace(spec.length, iterations=steps)
    burn_in = sampler.usual_length(asked, sizes, potential.dimension).burn_in
    length = replace(
        asked,
        thinning=asked.thinning or max(1, (steps - burn_in) // _DRAWS),
        log_every=asked.log_every or max(1, steps // _POINTS_OF_A_CURVE),
    )
    log.info("The model has adapters, so it takes a few passes in batches of %d.", batch)
    sampler = replace(sampler, batch_size=batch)
    return replace(spec, sampler=sampler, length=length, chains=spec.chains or _CHAINS)
