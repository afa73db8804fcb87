"""One run, from its checks to its metrics."""

import contextlib
import logging
import shutil
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedlangevin.errors import (
    DivergenceError,
    FedLangevinError,
    InputError,
    InterruptionError,
    ResumableError,
)
from fedlangevin.federation import ALONE, Federation, LostPeerError, World
from fedlangevin.runs import feasibility, resuming
from fedlangevin.runs.evaluation.moments import MomentEvaluator
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.recorder import Recorder
from fedlangevin.runs.signals import StopRequest, stop_requests
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.checkpoints import Checkpoint
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.methods import Context, WarmStart
from fedlangevin.samplers import Sampler
from fedlangevin.samplers.state import restore_state, save_state
from fedlangevin.settings import Length
from fedlangevin.theory.stationary import stationary_moments

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Job:
    """The caller holds the folder's lock. A folder that already holds the run is continued."""

    problem: Problem
    sampler: Sampler
    warm_start: WarmStart
    length: Length
    chains: int
    seed: int
    folder: RunFolder
    config: dict[str, Any]
    """Stored, and shown in TensorBoard; nothing here acts on it."""
    world: World = ALONE

    def run(self) -> dict[str, float]:
        """The metrics, on rank 0."""
        potential = self.problem.potential
        self.sampler.bind(
            potential, Federation(potential.clients, self.world), self.seed, self.length
        )
        self._check()
        with stop_requests() as stop:
            try:
                self._begin()
                metrics = self._sample(stop)
            except OSError as error:
                raise ResumableError(
                    f"Cannot write {error.filename or self.folder.path}: {error.strerror}. "
                    "Mend that; the last checkpoint is whole."
                ) from error
            except torch.OutOfMemoryError as error:
                raise FedLangevinError(
                    "The device ran out of memory. Lower chains or sampler.batch_size."
                ) from error
            except LostPeerError:
                stop.raise_if_made("as another rank stopped")
                self._end("interrupted")
                raise
            except InterruptionError:
                self._end("interrupted")
                raise
            except DivergenceError as error:
                self._end("diverged", str(error))
                raise
        stop.raise_if_made("just as the run finished")
        return metrics

    def _check(self) -> None:
        if self.sampler.step_size == "paper" and self.problem.paper_step_size is None:
            raise InputError("Only gaussian and titanic have sampler.step_size=paper: use auto.")
        feasibility.check_draws(self.sampler)
        feasibility.check_memory(self.sampler, self.chains)
        if not self.world.is_server:
            return
        feasibility.check_disk(self.sampler, self.chains, self.folder.path)
        if not self.folder.start_file.exists():
            self.warm_start.check(self.problem)
        if self.folder.holds_run():
            record = self.folder.record()
            resuming.check_same_problem(record, self._description())
            if not self.sampler.can_lengthen:
                resuming.check_same_length(record, self.length.iterations)

    def _description(self) -> dict[str, Any]:
        return self.problem.description | {"device": self.problem.potential.device.type}

    def _begin(self) -> None:
        if self.world.is_server:
            if not self.folder.holds_run():
                self.folder.create(self.config, {"status": "running", **self._description()})
            self.folder.update(status="running", message=None, config=self.config)

    def _end(self, status: str, message: str | None = None) -> None:
        if self.world.is_server:
            self.folder.update(status=status, message=message)

    def _sample(self, stop: StopRequest) -> dict[str, float]:
        start, statistics, known = self._warm_start(stop)
        sampler = self.sampler
        checkpoint = Checkpoint(self.folder.checkpoint_file, self.world)
        loop = Loop(sampler, stop, "sampling", "sampler.step_size")
        recorder = Recorder(self.folder, self.problem, loop) if self.world.is_server else None
        if (saved := checkpoint.load()) is not None:
            tensors, numbers = saved
            restore_state(sampler, files.under("sampler.", tensors), numbers["sampler"])
            if recorder is not None:
                recorder.restore(files.under("recorder.", tensors), numbers["recorder"])
                log.info("Resuming at iteration %d.", sampler.iteration)
        else:
            sampler.start(start[:, None], statistics, self._step_size(start[:, None]))
            with loop.timed():
                sampler.prepare()
        if recorder is None:
            for _ in loop.rounds(lambda: None):
                pass
            return {}

        def save() -> None:
            own, kept = save_state(sampler), recorder.save()
            tensors = files.prefixed("sampler.", own[0]) | files.prefixed("recorder.", kept[0])
            checkpoint.save(tensors, {"sampler": own[1], "recorder": kept[1]})

        self.folder.update(step_size=sampler.h)
        recorder.open(self.config)
        with contextlib.closing(recorder.board), contextlib.closing(loop.rounds(save)) as rounds:
            try:
                for point in rounds:
                    recorder.after_iteration(point)
            except DivergenceError:
                recorder.write_draws_and_predictions()
                raise
            if isinstance(evaluator := self.problem.evaluator, MomentEvaluator):
                evaluator.stationary = stationary_moments(sampler, evaluator.potential)
            return recorder.finish(known | evaluator.baseline(start, statistics))

    def _warm_start(self, stop: StopRequest) -> tuple[Tensor, Tensor, dict[str, float]]:
        """Every chain's parameters and statistics, and what they cost in communication."""
        potential, model = self.problem.potential, self.problem.model
        stored = Checkpoint(self.folder.start_file, self.world)
        if (saved := stored.load()) is None:
            federation = Federation(potential.clients, self.world)
            scratch = self.folder.path / "warm_start_in_progress"
            context = Context(self.problem, federation, self.seed, scratch, stop)
            points = [self.warm_start.point(chain, context) for chain in range(self.chains)]
            x, statistics = (torch.stack(parts) for parts in zip(*points, strict=True))
            fixed = {} if model is None else files.prefixed("fixed.", model.fixed_state())
            saved = {"x": x, "statistics": statistics, **fixed}, federation.counts
            stored.save(*saved)
            if self.world.is_server:
                shutil.rmtree(scratch, ignore_errors=True)
        tensors, counts = saved
        if model is not None:
            model.load_fixed(files.under("fixed.", tensors))
        x, statistics = (tensors[name].to(potential.device) for name in ("x", "statistics"))
        self.sampler.potential.statistics = statistics
        return x, statistics, files.prefixed("warm_start_", counts)

    def _step_size(self, x: Tensor) -> float:
        sampler = self.sampler
        if sampler.step_size == "paper":
            assert self.problem.paper_step_size is not None
            h = self.problem.paper_step_size
        elif sampler.step_size == "auto":
            h = sampler.stable_step_size(x)
        else:
            h = float(sampler.step_size)
        h *= sampler.step_scale
        if h != sampler.step_size:
            log.info("The step size is %.4g.", h)
        return h
