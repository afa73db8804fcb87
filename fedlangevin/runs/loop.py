"""The loop that both a warm start and a sampler run in: it times, guards, saves and stops."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor
from tqdm import tqdm

from fedlangevin.errors import DivergenceError, InterruptionError
from fedlangevin.federation.transport import Traffic
from fedlangevin.samplers.runtime.chain import Chain

Callback = Callable[[int, dict[str, float]], object]


@dataclass
class RunCallbacks:
    """What follows a run: the progress bar, and the callbacks and signals that can stop it."""

    callbacks: Sequence[Callback] = ()
    shows_progress: bool = True
    signal_number: int | None = None
    is_called_off: bool = False
    failure: Exception | None = None
    """What a callback has raised. It is the user's own error, and must reach them as it is."""

    def ask_callbacks(self, iteration: int, scalars: dict[str, float]) -> None:
        for callback in self.callbacks:
            try:
                answer = callback(iteration, {k: v for k, v in scalars.items() if "/" in k})
            except Exception as error:
                self.failure = error
                raise
            # A logger may return a handle, which is not a request to stop.
            self.is_called_off |= isinstance(answer, bool | np.bool_ | Tensor) and bool(answer)

    def raise_if_signalled(self, where: str) -> None:
        if self.signal_number is not None:
            name = signal.Signals(self.signal_number).name
            raise InterruptionError(f"Stopped by {name} {where}.", self.signal_number)


@contextmanager
def stop_requests(request: RunCallbacks) -> Iterator[RunCallbacks]:
    """Note SIGINT and SIGTERM in `request`, so that the run can stop after a checkpoint.

    A second Ctrl-C stops at once, which leaves the last periodic checkpoint.
    """

    def note(number: int, _: object) -> None:
        if request.signal_number == number == signal.SIGINT:
            raise KeyboardInterrupt
        request.signal_number = number

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


_GUARD_EVERY = 25
"""Iterations between checks for divergence, each of which makes the host wait for a GPU."""
_DIVERGED = 1e8
_SECONDS_BETWEEN_SIGNAL_CHECKS = 0.25
"""How long local steps may go on before the loop looks for a signal."""


class Loop:
    def __init__(
        self, chain: Chain, stop: RunCallbacks, label: str, step_setting: str, quiet: bool = False
    ) -> None:
        self.chain, self.stop = chain, stop
        self.label, self.step_setting, self._quiet = label, step_setting, quiet
        self.seconds, self._stride = 0.0, 1

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def rounds(self, save: Callable[[], None]) -> Generator[Tensor | None, None, None]:
        """Yield the server's point at each remaining round, and None at each pause between."""
        chain, length = self.chain, self.chain.length
        guarded = saved = chain.iteration
        with tqdm(
            desc=self.label,
            disable=self._quiet or not self.stop.shows_progress,
            total=length.iterations,
            initial=chain.iteration,
            mininterval=0.2 if sys.stderr.isatty() else 30,
            maxinterval=60,
        ) as bar:
            while chain.iteration < length.iterations:
                point = self._advance(guarded)
                # In several blocks, the clients' states are worth fetching only when they agree.
                can_save = point is not None or chain.is_one_block
                stopping = self.stop.signal_number is not None
                is_due = (
                    chain.iteration // length.checkpoint_every > saved // length.checkpoint_every
                )
                saving = can_save and (is_due or stopping or chain.iteration == length.iterations)
                if saving or (can_save and chain.iteration - guarded >= _GUARD_EVERY):
                    self.guard(chain.position() if point is None else point)
                    guarded = chain.iteration
                yield point
                bar.update(chain.iteration - bar.n)
                if can_save and self.stop.is_called_off:
                    save()
                    return
                if saving:
                    save()
                    saved = chain.iteration
                    if stopping:
                        self.stop.raise_if_signalled(f"at iteration {saved} of the {self.label}")

    def _advance(self, guarded: int) -> Tensor | None:
        """Advance to the next round, or pause for curves, a checkpoint, `guard` or a signal."""
        first, length, before = self.chain.iteration, self.chain.length, self.seconds
        pauses = [
            (first // every + 1) * every for every in (length.log_every, length.checkpoint_every)
        ]
        if self.chain.is_one_block:
            pauses += [guarded + _GUARD_EVERY, first + self._stride]
        with self.timed():
            point = self.chain.advance(min(length.iterations, *pauses))
        pace = (self.chain.iteration - first) / (self.seconds - before + 1e-9)
        self._stride = max(1, int(_SECONDS_BETWEEN_SIGNAL_CHECKS * pace))
        return point

    def guard(self, x: Tensor) -> None:
        """Raise a `DivergenceError` if x is huge or not finite, unless the sampler is tuning."""
        if self.chain.sampler.tunes_itself and self.chain.iteration <= self.chain.length.burn_in:
            return
        with self.timed():
            low, high = x.aminmax()
            is_sane = bool(high - low < _DIVERGED) and bool(high.abs() < _DIVERGED)
        if not is_sane:
            raise DivergenceError(
                f"The {self.label} diverged by iteration {self.chain.iteration}. "
                f"Try a smaller {self.step_setting}."
            )


class Repeats:
    """Counts the rounds that a deployed run repeats after a crash, which the sites send twice."""

    def __init__(self, file: Path, traffic: Traffic) -> None:
        self._file, self._traffic, self.count = file, traffic, 0
        with suppress(OSError, ValueError):
            before, furthest = map(int, file.read_text().split())
            self.count = before + max(0, furthest - traffic.rounds)
        self.note()

    def note(self) -> None:
        self._file.write_text(f"{self.count} {self._traffic.rounds}")
