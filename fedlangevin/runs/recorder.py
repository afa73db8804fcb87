"""What the server keeps of a chain: its draws, its curves and its final metrics."""

import itertools
import time
from typing import Any

from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.data.dataset import LEAST_COUNT
from fedlangevin.records import Tensors, prefixed, under
from fedlangevin.report import style
from fedlangevin.runs import absences
from fedlangevin.runs.curves import point_of_curves
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.evaluation.by_client import spread
from fedlangevin.runs.evaluation.outliers import notes_on_outliers
from fedlangevin.runs.evaluation.sites import check_sites
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.start import Starts
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.board import Board
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import Problem
from fedlangevin.samplers import Sampler

_SECONDS_BETWEEN_FIGURES = 30
_SCORINGS = 12
"""The chains' points are scored at most so many times during burn-in."""


def rounds_per_draw(sampler: Sampler) -> int:
    """Return the thinning as a number of rounds.

    Taking the first round after a fixed number of iterations would favour long gaps between rounds.
    """
    return max(1, round(sampler.length.thinning * sampler.round_rate()))


class Recorder:
    def __init__(
        self, folder: RunFolder, problem: Problem, loop: Loop, starts: Starts, start_passes: float
    ) -> None:
        """`start_passes` are all the chains' passes over the data before they sample."""
        self._starts, self._start_passes = starts, start_passes
        self._scored_at, self._unlogged = 0, dict[str, float]()
        self.folder, self.problem, self.loop = folder, problem, loop
        self.chain, self.evaluator = loop.chain, problem.evaluator
        self.evaluator.use_folder(folder)
        self._rounds_per_draw = rounds_per_draw(self.chain.sampler)
        self.history: list[dict[str, float]] = []
        self._rounds_after_burn_in = 0
        self._potential: float | None = None
        self._scored_draws, self._spread = 0, dict[str, float]()
        self._figure_time = time.monotonic()

    def open(self, config: dict[str, Any]) -> None:
        """Bring the folder back to this recorder's state, and start TensorBoard's events."""
        self.folder.draws.rewind(self._rounds_after_burn_in // self._rounds_per_draw)
        self.board = Board(self.folder.path)
        self.board.settings(config)
        facts = self.problem.facts
        if any(facts.get("label_counts") or ()):
            figure = style.alone(style.label_counts, facts["label_counts"], facts["classes"])
            self.board.figure("clients/labels", figure, 0)
        if not self.history and not self.chain.iteration:
            scores = self.evaluator.test_scores(self._starts.x, self._starts.statistics)
            self.history = [*self._starts.curve, self._point(scores)]
        for point in self.history:
            self.board.scalars(point)

    def see(self, point: Tensor | None) -> None:
        """Record a point of the loop: as a draw if one is due, and in the curves if they are."""
        iteration, length = self.chain.iteration, self.chain.length
        if (
            point is not None
            and iteration > length.burn_in
            and self.chain.sampler.is_draw(iteration - 1)
        ):
            if not self._rounds_after_burn_in:
                self._use_logit_scale()
            if self.chain.sampler.keeps_clients_apart:
                for own in zip(point.unbind(1), self.chain.statistics.unbind(1), strict=True):
                    self._take(*own)
            else:
                self._take(point[:, 0], self.chain.statistics)
        is_due = iteration - self._scored_at >= max(length.burn_in / _SCORINGS, length.log_every)
        if point is not None and is_due and not self.folder.draws.count:
            self._unlogged = self.evaluator.test_scores(point[:, 0], self.chain.statistics)
            self._scored_at = iteration
        if iteration % length.log_every == 0 or iteration == length.iterations:
            self._log()

    def _take(self, x: Tensor, statistics: Tensor) -> None:
        """Take in a round after burn-in, and keep it as a draw unless thinning drops it."""
        self._rounds_after_burn_in += 1
        self.evaluator.observe(x)
        if self._rounds_after_burn_in % self._rounds_per_draw == 0:
            self.loop.guard(x)
            iteration = self.chain.iteration
            potential = self.chain.algorithm.potential_at(self.chain.state, iteration - 1)
            traces = self.evaluator.add(x, statistics, potential)
            self.folder.draws.append(iteration, x, statistics, traces)
            is_known = not self.chain.plan.is_private
            self._potential = float(traces["potential"].mean()) if is_known else None

    def spent(self) -> Cost:
        """Return all that the run has exchanged so far, apart from its monitoring."""
        return self._starts.cost + self.problem.transport.traffic.cost + self.chain.traffic.cost

    def _passes(self) -> float:
        return self._start_passes + self.chain.plan.chains * self.chain.passes_so_far()

    def _point(self, test_scores: dict[str, float]) -> dict[str, float]:
        point = point_of_curves(self.spent(), self._passes(), test_scores)
        return point | {"iteration": self.chain.iteration, "seconds": self.loop.seconds}

    def finish(self, beside: dict[str, float]) -> dict[str, float]:
        """Write the results, with those of the baselines `beside` them."""
        self.write_draws_and_predictions()
        self._draw_reliability()
        stored = self.folder.draws.read
        metrics = self.evaluator.results(stored) | self.evaluator.exact_results(self.chain.sampler)
        metrics |= beside | self.chain.results()
        metrics |= {"draws": self.folder.draws.count, "sampling_seconds": self.loop.seconds}
        problem, by_client = self.problem, self.evaluator.by_client()
        metrics |= prefixed("clients_", spread(by_client))
        if "site_names" in problem.facts:  # Its rows are people.
            by_client = {k: v for k, v in by_client.items() if v["examples"] >= LEAST_COUNT}
        has_coefficients = problem.network is None or problem.network.has_coefficients
        can_ask_each = not problem.transport.site.is_masked and not problem.transport.late
        if problem.site_check and has_coefficients and can_ask_each:
            clients, is_result = problem.transport, problem.network is None
            with clients.charging(clients.traffic if is_result else clients.monitoring):
                sites = check_sites(clients, problem.site_check, stored("x"), problem.plan.seed)
            files.write_tensors(self.folder.sites_file, sites)
        if summaries := self.evaluator.summaries(stored):
            files.write_tensors(self.folder.summaries_file, summaries)
        notes = [*problem.facts.get("notes", []), *notes_on_outliers(problem, self.folder.draws)]
        notes += absences.notes(problem.transport.missed, self.chain.traffic.rounds)
        metrics |= prefixed("other_", problem.transport.traffic.counts())
        metrics |= prefixed("monitoring_", problem.transport.monitoring.counts())
        for count in ("rounds", "bytes_up", "bytes_down"):
            parts = (metrics[f"{part}{count}"] for part in ("", "warm_start_", "other_"))
            metrics[f"total_{count}"] = sum(parts)
        metrics["total_rounds"] += metrics.get("repeated_rounds", 0)
        metrics |= {"total_bytes": int(self.spent().bytes), "total_passes": self._passes()}
        if not self.chain.sampler.is_optimiser:
            metrics |= diagnostics.diagnose(self.folder.draws)
        if note := diagnostics.note_on_chains(metrics, self.chain.plan.chains):
            notes.append(note)
        files.write_json(self.folder.metrics_file, metrics)
        self.folder.update(
            status="finished"
            if self.chain.iteration == self.chain.length.iterations
            else "interrupted",
            notes=[*notes, *self.chain.algorithm.notes(self.chain.state)],
            decisions=self.chain.algorithm.decisions(self.chain.state),
            step_size=metrics["step_size"],
            reliability=self.evaluator.reliability(),
            client_scores=by_client,
            missed_rounds=problem.transport.missed,
            metrics=metrics,
        )
        return metrics

    def write_draws_and_predictions(self) -> None:
        self._flush()
        self.evaluator.write_predictions()

    def save(self) -> tuple[Tensors, dict[str, Any]]:
        self._flush()
        tensors, numbers = self.evaluator.save()
        return tensors, {
            "evaluator": numbers,
            "history": self.history,
            "rounds_after_burn_in": self._rounds_after_burn_in,
            "potential": self._potential,
            "seconds": self.loop.seconds,
            "scoring": [self._scored_at, self._unlogged],
        }

    def restore(self, tensors: Tensors, numbers: dict[str, Any]) -> None:
        self.history, self._potential = numbers["history"], numbers["potential"]
        self._rounds_after_burn_in = numbers["rounds_after_burn_in"]
        self.loop.seconds = numbers["seconds"]
        self._scored_at, self._unlogged = numbers.get("scoring", (self.chain.iteration, {}))
        if self._rounds_after_burn_in:
            self._use_logit_scale()
        draws = itertools.islice(
            self.folder.draws.each(), self._rounds_after_burn_in // self._rounds_per_draw
        )
        self.evaluator.restore(tensors, numbers["evaluator"], draws)

    def _use_logit_scale(self) -> None:
        """Pass the sampler's logit scale to the evaluator and to the run's record.

        This happens before the first draw, so that an unfinished run predicts with it too.
        """
        if (scale := self.chain.logit_scale) != 1:
            self.evaluator.use_logit_scale(scale)
            self.folder.update(logit_scale=scale)

    def _flush(self) -> None:
        self.folder.draws.flush()
        files.write_json(self.folder.history_file, self.history)

    def _log(self) -> None:
        chain = self.chain
        if chain.is_one_block:
            self.loop.guard(chain.position())
        with self.loop.timed():
            training = chain.curves()
        before = self.history[-1] if self.history else {"iteration": 0, "seconds": 0.0}
        speed = (chain.iteration - before["iteration"]) / (self.loop.seconds - before["seconds"])
        training["iterations_per_second"] = speed
        if self._potential is not None:
            training["potential"] = self._potential
        if is_last := chain.iteration == chain.length.iterations:
            self.evaluator.catch_up()
        of_draws = self.evaluator.curves()
        point = self._point(under("average/", of_draws) or self._unlogged)
        self._unlogged = {}
        point |= prefixed("training/", training) | prefixed(
            "communication/", chain.traffic.counts()
        )
        point |= of_draws
        if is_last or self._scored_draws != self.folder.draws.count:
            self._scored_draws, self._spread = (
                self.folder.draws.count,
                spread(self.evaluator.by_client()),
            )
        point |= prefixed("clients/", self._spread)
        self.history.append(point)
        self.board.scalars(point)
        self.loop.stop.ask_callbacks(chain.iteration, point)
        if time.monotonic() - self._figure_time > _SECONDS_BETWEEN_FIGURES:
            self._draw_reliability()

    def _draw_reliability(self) -> None:
        if (bins := self.evaluator.reliability()) is not None:
            figure = style.alone(style.reliability, bins)
            self.board.figure("average/reliability", figure, self.chain.iteration)
        self._figure_time = time.monotonic()
