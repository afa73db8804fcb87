"""Recurring work as one CUDA graph, since a small network's step is bound by launches.

`Replays` captures and checks a graph, and `watching` tells what became of each.
"""

import logging
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.errors import first_line

log = logging.getLogger(__name__)

Results = Sequence[Tensor]
Capture = Callable[[Callable[[], Results], torch.device], tuple[Callable[[], None], Results]]
"""A function that records the work, and returns a function to replay it and its result tensors."""

CAPTURED = "captured"
_EAGER_CALLS, _CHECKED_CALLS = 8, 2
_MOST_GRAPHS = 4
"""The most graphs that one `Replays` keeps at once, since each holds on to its activations."""
_ROUNDING = 1e-4


class _ThisThread(threading.local):
    owners: list[object] | None = None
    """During a capture, the objects whose tensors the graph uses."""


_watchers: list[dict[str, str]] = []
_this_thread = _ThisThread()


def capture_on_cuda(
    work: Callable[[], Results], device: torch.device
) -> tuple[Callable[[], None], Results]:
    with torch.cuda.device(device):
        side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        side.wait_stream(torch.cuda.current_stream())
        try:
            # The outer context puts the stream back even if the capture ends in an error.
            with torch.cuda.stream(side):
                work()  # Libraries set up a stream's workspace on first use, outside a capture.
                with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                    results = work()
        finally:
            torch.cuda.current_stream().wait_stream(side)
    return graph.replay, results


CAPTURES: dict[str, Capture] = {"cuda": capture_on_cuda}


@contextmanager
def watching() -> Iterator[dict[str, str]]:
    """Yield a dict that says, by each graph's name, "captured" or "dropped: " and the reason.

    A graph counts as captured once its replays have passed their checks. Work that ran too seldom
    for that, or on a device without graphs, has no entry.
    """
    outcomes: dict[str, str] = {}
    _watchers.append(outcomes)
    try:
        yield outcomes
    finally:
        _watchers[:] = [other for other in _watchers if other is not outcomes]


def keep(owner: object) -> None:
    """Keep this owner of tensors alive as long as the graph that is being captured, if any.

    Work that uses buffers from a cache calls this, since a graph holds only their addresses.
    """
    if _this_thread.owners is not None:
        _this_thread.owners.append(owner)


def _note(name: str, outcome: str) -> None:
    for outcomes in _watchers:
        if outcomes.get(name, CAPTURED) == CAPTURED:  # A later success does not hide a failure.
            outcomes[name] = outcome


class _Graph:
    def __init__(
        self, work: Callable[..., Results], inputs: Sequence[Tensor], like: Tensor
    ) -> None:
        self._inputs = [t.detach().clone(memory_format=torch.contiguous_format) for t in inputs]
        self._owners = _this_thread.owners = list[object]([work])
        try:
            capture = CAPTURES[like.device.type]
            self._replay, self._results = capture(lambda: work(*self._inputs), like.device)
        finally:
            _this_thread.owners = None

    def __call__(self, inputs: Sequence[Tensor]) -> Results:
        with torch.no_grad():
            for buffer, tensor in zip(self._inputs, inputs, strict=True):
                if buffer.numel():
                    buffer.copy_(tensor)
            self._replay()
            return [result.clone() for result in self._results]


@dataclass
class _Recurrence:
    """The calls so far with one key, one set of shapes and these very tensors."""

    fixed: tuple[Tensor, ...]
    calls: int = 0
    graph: _Graph | None = None


class Replays:
    """A cache that captures work as a graph once it recurs with the same key and shapes.

    The first replays, each on other numbers than the capture's, must agree with the work itself.
    If they do not, or the capture fails, it logs why and does the work itself from then on.
    `name` says what the work is, as "the gradient" does.
    """

    def __init__(self, name: str) -> None:
        self.name, self._is_dropped = name, False
        self._recurrences: dict[Hashable, _Recurrence] = {}

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Replays, (self.name,)  # A copy has other tensors, so it needs graphs of its own.

    def run(
        self,
        key: Hashable,
        work: Callable[..., Results],
        *inputs: Tensor,
        reads: Sequence[Tensor] = (),
        writes: Sequence[Tensor] = (),
    ) -> Results:
        """Return `work(*inputs)`, a sequence of tensors, by a replay if there is a graph.

        A replay runs no Python. So the work must not read the device or draw random numbers, and
        `key` must hold every Python value that it depends on and that may change.
        `inputs` are copied in at each call, and the work must leave them as they are.
        `reads` and `writes` are the other tensors that it reads, and that it changes in place.
        They are not copied, and if one is replaced by another object, the graph is made anew.
        Inside another capture, the work becomes a part of that graph.
        """
        fixed = (*reads, *writes)
        like = (*inputs, *fixed)[0]
        is_inside = _this_thread.owners is not None
        if like.device.type not in CAPTURES or self._is_dropped or is_inside:
            return work(*inputs)
        key = key, *((tensor.shape, tensor.dtype) for tensor in inputs)
        seen = self._recurrences.get(key)
        if seen is None or list(map(id, seen.fixed)) != list(map(id, fixed)):
            seen = self._recurrences[key] = _Recurrence(fixed)
        seen.calls += 1
        if seen.graph is not None and seen.calls > _EAGER_CALLS + _CHECKED_CALLS:
            return seen.graph(inputs)
        if seen.calls < _EAGER_CALLS:
            return work(*inputs)

        # The trial comes first and is undone, so that the work's own results are those that stay.
        before = [tensor.detach().clone() for tensor in writes]
        found: Results | None = None
        try:
            if seen.graph is None:
                self._make_room()
                seen.graph = _Graph(work, inputs, like)
            else:
                found = [*seen.graph(inputs), *(tensor.detach().clone() for tensor in writes)]
        except Exception as error:
            # A capture can fail in many ways, as when the model reads a value back from the device.
            self._drop(first_line(error))
        for tensor, old in zip(writes, before, strict=True):
            tensor.detach().copy_(old)
        expected = work(*inputs)
        if found is not None:
            origins = [0] * len(expected) + before
            if not all(map(_agrees, found, [*expected, *writes], origins)):
                self._drop("its replay gave other results")
            elif seen.calls == _EAGER_CALLS + _CHECKED_CALLS:
                _note(self.name, CAPTURED)
        return expected

    def _make_room(self) -> None:
        kept = [key for key, seen in self._recurrences.items() if seen.graph is not None]
        if len(kept) == _MOST_GRAPHS:
            del self._recurrences[kept[0]]

    def _drop(self, reason: str) -> None:
        log.info(
            "The run goes on without a CUDA graph of %s, so more slowly (%s).", self.name, reason
        )
        _note(self.name, f"dropped: {reason}")
        self._recurrences.clear()
        self._is_dropped = True


@torch.no_grad()
def _agrees(found: Tensor, expected: Tensor, origin: Tensor | int) -> bool:
    """Whether two results differ by rounding, beside their distance from the value before."""
    if not expected.is_floating_point():
        return torch.equal(found, expected)
    if not expected.isfinite().all():
        return True
    allowed = _ROUNDING * (expected - origin).norm()
    allowed += torch.finfo(expected.dtype).eps * expected.norm()
    return bool((found - expected).norm() <= allowed)
