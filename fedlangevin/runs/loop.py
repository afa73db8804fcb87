"""The loop that both a warm start and a sampler run in: it times, guards, saves and stops."""

import sys
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager

from torch import Tensor
from tqdm import tqdm

from fedlangevin.errors import DivergenceError
from fedlangevin.runs.signals import StopRequest
from fedlangevin.samplers import Sampler

_GUARD_EVERY = 25
"""Looking at the numbers makes the host wait for a GPU, so it is not done at every step."""
_DIVERGED = 1e8


class Loop:
    def __init__(self, sampler: Sampler, stop: StopRequest, label: str, step_setting: str) -> None:
        self.sampler, self.stop = sampler, stop
        self.label, self.step_setting = label, step_setting
        self.seconds = 0.0

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def rounds(self, save: Callable[[], None]) -> Generator[Tensor | None, None, None]:
        """After each remaining iteration, the server's point if it was a round, or else None."""
        sampler, length, world = self.sampler, self.sampler.length, self.sampler.federation.world
        guarded = saved = sampler.iteration
        with tqdm(
            desc=self.label,
            total=length.iterations,
            initial=sampler.iteration,
            disable=not world.is_server,
            mininterval=0.2 if sys.stderr.isatty() else 30,
            maxinterval=60,
        ) as bar:
            while sampler.iteration < length.iterations:
                with self.timed():
                    point = sampler.advance()
                # With several ranks, only a round leaves rank 0 with every client's state.
                whole = point is not None or world.size == 1
                if whole and sampler.iteration - guarded >= _GUARD_EVERY:
                    self.guard(sampler.x)
                    guarded = sampler.iteration
                yield point
                bar.update()
                stopping = self.stop.signal_number is not None and world.is_server
                due = (
                    sampler.iteration // length.checkpoint_every > saved // length.checkpoint_every
                )
                if whole and (due or stopping or sampler.iteration == length.iterations):
                    self.guard(sampler.x)
                    save()
                    saved = sampler.iteration
                    if stopping:
                        self.stop.raise_if_made(f"at iteration {saved} of the {self.label}")

    def guard(self, x: Tensor) -> None:
        with self.timed():
            low, high = x.aminmax()
            is_sane = bool(high - low < _DIVERGED) and bool(high.abs() < _DIVERGED)
        if not is_sane:
            raise DivergenceError(
                f"The {self.label} diverged by iteration {self.sampler.iteration}. "
                f"Try a smaller {self.step_setting}."
            )
