"""Where a run's chains began: made once, kept in its folder, and checked when it resumes."""

import shutil
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.federation.transport import Traffic
from fedlangevin.potentials.whitening import Whitening
from fedlangevin.records import Tensors, prefixed, under
from fedlangevin.runs import frozen_part, identity, resuming, selection
from fedlangevin.runs.curves import point_of_curves
from fedlangevin.runs.evaluation.traces import Trace
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.new_inputs import encoding_from_json
from fedlangevin.runs.resuming import behaviour
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.storage.files import Checkpoint
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import Problem
from fedlangevin.runs.warm_starts.methods import Context
from fedlangevin.runs.warm_starts.together import train_together
from fedlangevin.samplers.adaptation.laplace import laplace


@dataclass(frozen=True)
class Starts:
    x: Tensor
    statistics: Tensor
    """The normalisation statistics. Like `x`, they have a row for each chain."""
    counts: dict[str, int]
    whitening: Whitening | None
    curve: list[dict[str, float]]
    """The run's curves from round 0 to the end of the warm start."""

    @property
    def cost(self) -> Cost:
        return Traffic(**self.counts).cost


def make(spec: RunSpec, problem: Problem, folder: RunFolder, stop: RunCallbacks) -> Starts:
    """Choose the `auto` settings, run each chain's warm start, and store the starts."""
    scratch, transport = folder.path / "warm_start_in_progress", problem.transport
    context, total, warm_start = Context(problem, scratch, stop), Traffic(), spec.warm_start
    centred, fixed = {}, Tensors()
    if problem.model is not None and problem.rebuild is not None:
        fixed, left_out = frozen_part.divide(problem.model, problem.rebuild)
        folder.update(frozen=left_out)
        frozen_part.fix(spec.target, problem, fixed)
    if isinstance(spec.target.prior.mean, str):
        centred["prior_mean"] = warm_start.untrained(problem)
        _centre(problem, centred)
    if (chosen := folder.record().get("chosen")) is None:
        chosen = selection.choose(spec, context)
        folder.update(chosen=chosen, cost_of_choice=transport.traffic.counts())
    problem.use(spec.with_choice(chosen, problem.plan)[1])
    transport.traffic = Traffic(**folder.record()["cost_of_choice"])
    curve = []
    if hasattr(warm_start, "epochs"):  # Otherwise round 0 is the sampler's own start.
        scores = problem.evaluator.test_scores(problem.initial(0)[None], problem.plan.statistics)
        curve.append(point_of_curves(transport.traffic.cost, 0, scores))
    train_together(warm_start, context)
    starts = [
        warm_start.start(chain, context._replace(draws_curve=chain == 0))
        for chain in range(problem.plan.chains)
    ]
    curve += starts[0].curve
    device = problem.plan.statistics.device
    x = torch.stack([start.x.to(device) for start in starts])
    statistics = torch.stack([start.statistics.to(device) for start in starts])
    with transport.charging(total):
        for start in starts:
            transport.add(start.traffic)
    tensors = {"x": x, "statistics": statistics, **centred}
    if problem.model is not None:
        tensors |= prefixed("fixed.", fixed)
    if problem.network is not None:
        encoding = encoding_from_json(problem.facts["encoding"])
        tensors["responses"] = identity.responses(problem.network, encoding, x[0], statistics[0])
    if problem.model is not None and not (problem.plan.is_private or spec.secure_aggregation):
        with transport.with_next_round():
            tensors["behaviour"] = behaviour(transport, x, statistics)
    if spec.whitens:
        centre, root = laplace(transport, x[0])
        tensors |= {"whitening.centre": centre.to(x), "whitening.root": root.to(x)}
    Checkpoint(folder.start_file).save(
        tensors, total.counts() | {"other": transport.traffic.counts(), "curve": curve}
    )
    shutil.rmtree(scratch, ignore_errors=True)
    return Starts(x, statistics, total.counts(), _whitening(tensors, x), curve)


def load(spec: RunSpec, problem: Problem, folder: RunFolder) -> Starts | None:
    """Return the stored starts, or None. Refuse a model or likelihood that has changed."""
    if (saved := Checkpoint(folder.start_file).load()) is None:
        return None
    (tensors, counts), transport = saved, problem.transport
    x, statistics = (tensors[k].to(problem.plan.statistics.device) for k in ("x", "statistics"))
    if problem.network is not None and problem.model is not None:
        _centre(problem, tensors)
        problem.use(spec.with_choice(folder.record().get("chosen", {}), problem.plan)[1])
        frozen_part.check(problem.model, folder.record())
        frozen_part.fix(spec.target, problem, under("fixed.", tensors))
        if spec.secure_aggregation:
            identity.check_behaviour(
                problem.network, encoding_from_json(problem.facts["encoding"]), tensors
            )
        elif "behaviour" in tensors:
            resuming.check_same_losses(tensors["behaviour"], behaviour(transport, x, statistics))
        elif (
            not problem.plan.is_private
            and "responses" not in tensors
            and _traces_everyone(folder.record())
            and any(folder.draws.each())
        ):
            # A folder without that record still has the losses at its last draw.
            last, plan = folder.draws.last_shard(), problem.plan
            traced = Trace(transport, plan.seed)(last["x"][:, -1], last["statistics"])
            for name in traced.keys() & last.keys():
                resuming.check_same_losses(last[name][:, -1], traced[name])
    transport.traffic = Traffic(**counts.pop("other", {}))
    curve = counts.pop("curve", [])
    return Starts(x, statistics, counts, _whitening(tensors, x), curve)


def _whitening(tensors: Tensors, like: Tensor) -> Whitening | None:
    parts = {name: tensor.to(like) for name, tensor in under("whitening.", tensors).items()}
    return Whitening(**parts) if parts else None


def _centre(problem: Problem, tensors: Tensors) -> None:
    """Centre the prior on `prior_mean`, if the tensors have one."""
    if "prior_mean" in tensors:
        plan = problem.plan
        mean = tensors["prior_mean"].to(plan.statistics.device)
        problem.use(replace(plan, prior=replace(plan.prior, mean=mean)))


def _traces_everyone(record: dict[str, Any]) -> bool:
    """Whether the folder's traces cover all clients.

    An older folder from several ranks has the traces, and the labels, of rank 0's clients only.
    """
    counts = record["label_counts"] or ()
    return "data" not in record["config"] or len(counts) == len(record["client_sizes"])
