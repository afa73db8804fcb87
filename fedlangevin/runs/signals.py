"""SIGINT and SIGTERM as a request to stop, which the loop grants where it can save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fedlangevin.errors import InterruptionError


class StopRequest:
    signal_number: int | None = None

    def raise_if_made(self, where: str) -> None:
        if self.signal_number is not None:
            name = signal.Signals(self.signal_number).name
            raise InterruptionError(f"Stopped by {name} {where}.", self.signal_number)


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """A second Ctrl-C stops at once, which leaves the last periodic checkpoint."""
    request = StopRequest()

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
