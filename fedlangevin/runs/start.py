"""Where a run's chains began: made once, kept in its folder, and checked when it resumes."""

import shutil
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedlangevin.potentials.empirical import NetworkPotential
from fedlangevin.records import Tensors, prefixed, under
from fedlangevin.runs import resuming
from fedlangevin.runs.evaluation.traces import Trace
from fedlangevin.runs.identity import behaviour
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest
from fedlangevin.runs.storage.checkpoints import Checkpoint
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.methods import Context, WarmStart
from fedlangevin.transports.base import Traffic
from fedlangevin.transports.site import Site, on_clients


@dataclass(frozen=True)
class Starts:
    x: Tensor
    statistics: Tensor
    """A row for each chain, in both."""
    counts: dict[str, int]


def make(warm_start: WarmStart, problem: Problem, folder: RunFolder, stop: StopRequest) -> Starts:
    scratch, transport = folder.path / "warm_start_in_progress", problem.transport
    context, total = Context(problem, scratch, stop), Traffic()
    starts = [warm_start.start(chain, context) for chain in range(problem.plan.chains)]
    device = problem.plan.statistics.device
    x = torch.stack([start.x.to(device) for start in starts])
    statistics = torch.stack([start.statistics.to(device) for start in starts])
    with transport.charging(total):
        for start in starts:
            transport.add(start.traffic)
    tensors = {"x": x, "statistics": statistics}
    if problem.model is not None:
        transport.tell(load_fixed, problem.model.fixed_state())
        tensors |= prefixed("fixed.", problem.model.fixed_state())
        tensors["behaviour"] = behaviour(transport, x, statistics)
    Checkpoint(folder.start_file).save(
        tensors, total.counts() | {"other": transport.traffic.counts()}
    )
    shutil.rmtree(scratch, ignore_errors=True)
    return Starts(x, statistics, total.counts())


def load(problem: Problem, folder: RunFolder) -> Starts | None:
    """The stored starts, if there are any. Refuses a model or likelihood that has changed."""
    if (saved := Checkpoint(folder.start_file).load()) is None:
        return None
    (tensors, counts), transport = saved, problem.transport
    x, statistics = (tensors[k].to(problem.plan.statistics.device) for k in ("x", "statistics"))
    if problem.model is not None:
        transport.tell(load_fixed, under("fixed.", tensors))
        if "behaviour" in tensors:
            resuming.check_same_losses(tensors["behaviour"], behaviour(transport, x, statistics))
        elif _traces_everyone(folder.record()) and any(folder.draws.each()):
            # A folder without that record still has the losses at its last draw.
            last, plan = folder.draws.last_shard(), problem.plan
            traced = Trace(transport, plan.prior, plan.seed)(last["x"][:, -1], last["statistics"])
            for name, now in traced.items():
                resuming.check_same_losses(last[name][:, -1], now)
    transport.traffic = Traffic(**counts.pop("other", {}))
    return Starts(x, statistics, counts)


def _traces_everyone(record: dict[str, Any]) -> bool:
    """Such a folder from several ranks has the traces, and the labels, of rank 0's clients only."""
    counts = record["label_counts"] or ()
    return "data" not in record["config"] or len(counts) == len(record["client_sizes"])


@on_clients
def load_fixed(site: Site, state: Tensors) -> None:
    assert isinstance(site.potential, NetworkPotential)
    site.potential.network.model.load_fixed(state)
