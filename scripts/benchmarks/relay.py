"""A relay on loopback between the sites and their server, which delays and counts the bytes."""

import queue
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress


class Relay:
    def __init__(self, server_port: int, delay: float) -> None:
        """`delay` is in seconds, each way."""
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._delay = self._listener.getsockname()[1], delay
        self._counts: list[int] = []
        _in_background(self._accept, server_port)

    @property
    def bytes(self) -> int:
        return sum(self._counts)

    def _accept(self, server_port: int) -> None:
        while True:
            site = self._listener.accept()[0]
            try:
                server = socket.create_connection(("127.0.0.1", server_port))
            except OSError:
                site.close()
                continue
            for source, sink in ((site, server), (server, site)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                _in_background(self._read, source, on_the_way := queue.SimpleQueue[tuple]())
                _in_background(_deliver, on_the_way, sink)

    def _read(self, source: socket.socket, on_the_way: queue.SimpleQueue) -> None:
        with suppress(OSError):
            while content := source.recv(2**20):
                self._counts.append(len(content))
                on_the_way.put((time.monotonic() + self._delay, content))
        on_the_way.put(())


def _deliver(on_the_way: queue.SimpleQueue, sink: socket.socket) -> None:
    with suppress(OSError):
        for due, content in iter(on_the_way.get, ()):
            time.sleep(max(0, due - time.monotonic()))
            sink.sendall(content)
        sink.shutdown(socket.SHUT_WR)


def _in_background(work: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()
