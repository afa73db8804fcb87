"""One run, from its description to its metrics."""

import contextlib
import logging
import sys
from dataclasses import replace
from typing import Any

import torch

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import Length, flatten, values_of
from fedlangevin.devices import repeatable
from fedlangevin.errors import (
    DivergenceError,
    FedLangevinError,
    InterruptionError,
    LostPeerError,
    ResumableError,
)
from fedlangevin.federation.in_groups import InGroups
from fedlangevin.federation.transport import Traffic, Transport
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.records import prefixed, under
from fedlangevin.runs import baselines, budget, checks, feasibility, fine_tuning, resuming, start
from fedlangevin.runs.loop import Loop, Repeats, RunCallbacks, stop_requests
from fedlangevin.runs.recorder import Recorder
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.storage.files import Checkpoint
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import open_target, target_of
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.runtime.plan import Plan
from fedlangevin.samplers.runtime.stepwise import is_stepwise

log = logging.getLogger(__name__)


class Job:
    """One run: it checks the spec, starts the chains, samples, and records the results.

    The caller holds the folder's lock, and gives its `record` if the run is to be continued.
    """

    def __init__(
        self,
        spec: RunSpec,
        folder: RunFolder,
        record: dict[str, Any] | None,
        transport: Transport,
        device: torch.device,
    ) -> None:
        self.spec, self.folder, self.record = spec, folder, record
        self.transport, self.config = transport, spec.config()
        if record is not None:
            self.config = resuming.continued(record["config"], flatten(self.config))
        site = transport.site
        site.device, site.target, site.files = device, spec.target, spec.target.files
        site.policy, site.is_masked = spec.policy, spec.secure_aggregation
        if spec.policy is not None:
            spec.check_against(spec.policy, None)
        feasibility.check_ranks(spec, site.share.ranks)
        if not site.share.is_server:
            return
        feasibility.check_private_data(spec)
        self.notes = open_target(spec.target, transport, spec.seed, record)
        self.spec = spec = fine_tuning.suited(replace(spec, target=target_of(site)), site.potential)
        if record is None:
            sampler, potential = spec.sampler, transport.site.potential
            sizes = potential.sizes, potential.dimension
            length = sampler.usual_length(spec.length, *sizes)
            self.config["chains"] = spec.chains or sampler.usual_chains(*sizes)
            self.config["run"] |= values_of(length.filled_in(sampler.burn_in_share))

    def run(self, watchers: RunCallbacks | None = None) -> dict[str, float]:
        """Carry out the run. Return its metrics on the server, and an empty dict on other ranks."""
        self.watchers = watchers or RunCallbacks()
        with repeatable(self.transport.site.device):
            return self._run()

    def _run(self) -> dict[str, float]:
        if not self.transport.site.share.is_server:
            with stop_requests(self.watchers):  # The server decides where to stop.
                self.transport.serve()
            return {}
        starts = self._check()
        with stop_requests(self.watchers) as stop:
            try:
                if self.record is None:
                    self.folder.create(self.config, {"status": "running", **self.problem.facts})
                self.folder.update(
                    status="running", message=None, config=self.config, **self.problem.facts
                )
                starts = starts or start.make(self.spec, self.problem, self.folder, stop)
                if self.spec.has_budget and "allowance" not in self.folder.record():
                    self._settle_budget(starts)
                metrics = self._sample(starts, stop)
            except OSError as error:
                if error is stop.failure:
                    raise
                raise ResumableError(
                    f"Cannot write {error.filename or self.folder.path}: {error.strerror}. "
                    "Mend that; the last checkpoint is whole."
                ) from error
            except torch.OutOfMemoryError as error:
                raise FedLangevinError(
                    "The device ran out of memory. Lower chains or sampler.batch_size."
                ) from error
            except (LostPeerError, InterruptionError):
                self.folder.update(status="interrupted")
                raise
            except DivergenceError as error:
                self.folder.update(status="diverged", message=str(error))
                raise
        stop.raise_if_signalled("just as the run finished")
        return metrics

    def _check(self) -> start.Starts | None:
        """Refuse what cannot end well, before the folder is touched.

        Return the stored starts of a resumed run, if it has any.
        """
        spec, potential = self.spec, self.transport.site.potential
        checks.check_settings(spec)
        plan = Plan(
            seed=spec.seed,
            chains=self.config["chains"],
            length=Length(**{key: self.config["run"][key] for key in values_of(Length())}),
            sizes=potential.sizes,
            prior=potential.prior,
            statistics=potential.statistics,
            layers=potential.layers,
            shapes=potential.shapes,
            is_private=spec.sampler.is_private,
            clients_hold_draws=spec.sampler.clients_hold_draws,
            keeps_clients_apart=spec.sampler.keeps_clients_apart,
            measures_statistics=spec.sampler.measures_statistics,
            needs_label_skew=spec.sampler.needs_label_skew,
            availability=spec.attendance.availability,
        )
        sampler = Chain(spec.sampler, self.transport, plan).sampler
        checks.check_clients(spec, sampler, self.transport)
        self._make_room(sampler)
        self.problem = spec.target.problem(self.transport, plan)
        if spec.has_budget:
            self._plan_budget()
        plan = self.problem.plan
        sampler = budget.bound(spec.sampler, plan)
        checks.check_plan(spec, sampler, self.problem)
        facts = self.problem.facts
        facts["device"], facts["trains_itself"] = potential.device.type, sampler.trains_itself
        facts["is_optimiser"] = sampler.is_optimiser
        facts.setdefault("notes", [])[:0] = self.notes
        if "engine" in facts:
            counts = sum(plan.sizes), plan.clients, potential.dimension
            message = "%d examples on %d clients; %d parameters; the %s engine on %s."
            log.info(message, *counts, facts["engine"], potential.device)
        _announce(spec.headline(plan), self.watchers.shows_progress)
        if said := sampler.announcement():
            log.info("%s", said)
        if self.record is not None:
            resuming.check_same_problem(self.record, facts)
            if not sampler.can_lengthen:
                resuming.check_same_length(self.record, plan.length.iterations)
        if self.record is None or (starts := start.load(spec, self.problem, self.folder)) is None:
            spec.warm_start.check(self.problem)
            return None
        return starts

    def _plan_budget(self) -> None:
        """Fit the warm start into its share of the budget, and the sampler into the rest."""
        spec, problem, spent = self.spec, self.problem, self.transport.traffic.cost
        budget.check(spec)
        share = budget.WARM_START_SHARE * budget.left_after(spec, spent)
        warm_start, expected = spec.warm_start.within(share, problem)
        if warm_start != spec.warm_start:
            changed = values_of(warm_start).items() - values_of(spec.warm_start).items()
            said = ", ".join(f"warm_start.{name}={value:g}" for name, value in changed)
            log.info("To stay within half of the budget, the warm start has %s.", said)
            self.spec = replace(spec, warm_start=warm_start)
        if left := (self.record or {}).get("allowance"):
            problem.plan = replace(problem.plan, allowance=Cost(*map(float, left)))
        else:
            self._unfitted_plan = problem.plan
            problem.plan = budget.fitted(spec, problem.plan, spent + expected)

    def _settle_budget(self, starts: start.Starts) -> None:
        """Fix the sampler's length, now that the cost of its start is known."""
        plan = replace(self.problem.plan, length=self._unfitted_plan.length)
        plan = budget.fitted(self.spec, plan, self.transport.traffic.cost + starts.cost)
        if plan.length != self.problem.plan.length:
            log.info("The budget leaves room for %d iterations.", plan.length.iterations)
            feasibility.check_draws(budget.bound(self.spec.sampler, plan))
        self.problem.plan = plan
        self.config["run"] |= values_of(plan.length)
        # As text, since JSON has no infinity.
        allowance = [str(plan.allowance.rounds), str(plan.allowance.bytes)]
        self.folder.update(config=self.config, allowance=allowance)

    def _make_room(self, sampler: Sampler) -> None:
        """Check memory and disk.

        Clients that do not fit together take turns, if the sampler allows it.
        """
        before, potential = self.transport, self.transport.site.potential
        can_take_turns = before.is_one_block and sampler.scales_out and not is_stepwise(sampler)
        can_take_turns &= isinstance(potential, NetworkPotential)
        size = feasibility.clients_at_once(sampler, potential, can_take_turns)
        in_groups = size < len(potential.local)
        feasibility.check_disk(sampler, potential, self.folder.path, in_groups)
        if in_groups:
            log.warning(
                "The clients do not fit in memory together. They take turns in groups of %d, and "
                "wait on the disk, which is slower.",
                size,
            )
            self.transport = InGroups(before.site, size, self.folder.path)
            self.transport.add(before.traffic)

    def _sample(self, starts: start.Starts, stop: RunCallbacks) -> dict[str, float]:
        plan, transport = (
            replace(self.problem.plan, statistics=starts.statistics, whitening=starts.whitening),
            self.transport,
        )
        chosen = self.folder.record().get("chosen", {})
        chain = Chain(self.spec.with_choice(chosen, plan)[0], transport, plan)
        loop = Loop(chain, stop, "sampling", "sampler.step_size")
        warm_passes = plan.chains * getattr(self.spec.warm_start, "epochs", 0)
        passes = warm_passes + chosen.get("pilot_passes", 0)
        recorder = Recorder(self.folder, self.problem, loop, starts, passes)
        checkpoint = Checkpoint(self.folder.checkpoint_file)
        if (saved := checkpoint.load()) is not None:
            tensors, numbers = saved
            state = under("sampler.", tensors), numbers["sampler"]
            if not self.spec.sites:
                state = resuming.with_parts_of_sites(*state, self.folder, transport)
            chain.restore(starts.x[:, None], *state)
            recorder.restore(under("recorder.", tensors), numbers["recorder"])
            transport.traffic = Traffic(**numbers.get("other", {}))
            transport.monitoring = Traffic(**numbers.get("monitoring", {}))
            transport.missed = numbers.get("missed", {})
            log.info("Resuming at iteration %d.", chain.iteration)
        else:
            h = self.spec.step_size(chain, starts.x[:, None])
            if (
                h != chain.sampler.step_size
                and chain.sampler.has_step
                and not (chain.sampler.tunes_itself or chain.sampler.trains_itself)
            ):
                log.info("The step size is %.4g.", h)
            chain.start(starts.x[:, None], h)
            with loop.timed():
                chain.prepare()

        def save() -> None:
            # A checkpoint is of use only if every site has its own part of it.
            if transport.late:
                return
            parts = {"sampler": chain.save(), "recorder": recorder.save()}
            if transport.late:
                return
            tensors = {f"{k}.{name}": t for k, part in parts.items() for name, t in part[0].items()}
            numbers = {key: part[1] for key, part in parts.items()}
            numbers |= {"other": transport.traffic.counts(), "missed": transport.missed}
            checkpoint.save(tensors, numbers | {"monitoring": transport.monitoring.counts()})

        repeats = Repeats(self.folder.progress_file, chain.traffic) if self.spec.sites else None
        recorder.open(self.config)
        transport.may_be_late = True
        with contextlib.closing(recorder.board), contextlib.closing(loop.rounds(save)) as rounds:
            try:
                for point in rounds:
                    recorder.see(point)
                    if not self.spec.budget.limit.covers(recorder.spent()):
                        recorder.write_draws_and_predictions()
                        raise budget.overspent(self.spec, chain.iteration)
                    if repeats is not None:
                        repeats.note()
            except DivergenceError:
                recorder.write_draws_and_predictions()
                raise
            if chain.iteration < plan.length.iterations:
                said = f"A callback stopped the run at iteration {chain.iteration}."
                self.folder.update(status="interrupted", message=said)
                if not self.folder.draws.count:
                    log.warning("%s It has no draw yet, and can be resumed.", said)
                    return {}
            beside = chosen | prefixed("warm_start_", starts.counts | {"passes": warm_passes})
            beside |= {} if repeats is None else {"repeated_rounds": repeats.count}
            beside |= baselines.scores(self.spec, self.problem, starts, chain, self.folder, stop)
            return recorder.finish(beside)


def _announce(text: str, may_print: bool) -> None:
    """Log the text, or print it if the program has not set up logging, which would swallow it."""
    if not may_print or log.isEnabledFor(logging.INFO) or logging.getLogger("fedlangevin").level:
        log.info("%s", text)
    else:
        print(text, file=sys.stderr)
