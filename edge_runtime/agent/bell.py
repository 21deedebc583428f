"""Wakes a site's loop from another thread, or from a signal handler."""

import contextlib
import select
import socket


class Bell:
    """`socket` is readable from `ring` until `silence`. Neither takes a lock."""

    def __init__(self) -> None:
        self.stopping = False
        self.socket, self._button = socket.socketpair()
        self.socket.setblocking(False)
        self._button.setblocking(False)

    def close(self) -> None:
        self.socket.close()
        self._button.close()

    def ring(self) -> None:
        with contextlib.suppress(OSError):  # already ringing, or closed
            self._button.send(b"!")

    def stop(self) -> None:
        self.stopping = True
        self.ring()

    def silence(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self.socket.recv(4096)

    def wait(self, timeout: float) -> None:
        waiting = select.poll()
        waiting.register(self.socket, select.POLLIN)
        waiting.poll(1000 * max(timeout, 0))
        self.silence()
