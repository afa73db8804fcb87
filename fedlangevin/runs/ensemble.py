"""The baseline to beat: a deep ensemble on the pooled data, for as many gradients as a run took."""

import logging
import math
import shutil
from dataclasses import replace

import torch

from fedlangevin.runs.description import Description
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.methods import Context
from fedlangevin.runs.warm_starts.training import PooledWarmStart
from fedlangevin.settings import values_of
from fedlangevin.transports.base import Traffic

log = logging.getLogger(__name__)


def scores(
    description: Description, problem: Problem, passes: float, folder: RunFolder, stop: StopRequest
) -> dict[str, float]:
    """Each member trains as the warm start did. `passes` over the data is what sampling cost."""
    warm_start, member = description.warm_start, PooledWarmStart()
    if isinstance(warm_start, PooledWarmStart):
        passes += description.chains * warm_start.epochs
        sizes = (sum(problem.plan.sizes),) if warm_start.pools_data else problem.plan.sizes
        member = replace(member, **{key: getattr(warm_start, key) for key in values_of(member)})
        member = replace(member, batch_size=sum(min(member.batch_size, size) for size in sizes))
    count = math.ceil(passes / member.epochs - 1e-6)
    log.info("Training an ensemble of %d as a baseline.", count)
    context = Context(problem, folder.path / "ensemble_in_progress", stop)
    with problem.transport.charging(Traffic()):
        members = [member.start(index, context) for index in range(count)]
    x = torch.stack([one.x.cpu() for one in members])
    statistics = torch.stack([one.statistics.cpu() for one in members])
    files.write_tensors(folder.ensemble_file, {"x": x, "statistics": statistics})
    shutil.rmtree(context.scratch, ignore_errors=True)
    return problem.evaluator.baseline("ensemble_", x, statistics) | {"ensemble_members": count}
