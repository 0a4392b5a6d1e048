"""One coordinator as its caller sees it: a stream that is opened when it is needed."""

import math
import threading
import time
from dataclasses import replace

from . import _errors as errors
from ._endpoint import Endpoint
from ._errors import Error
from ._stream import CallError, Stream

_CONNECT_SECONDS = 5.0


class Route:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._connecting = threading.Lock()
        self._stream: Stream | None = None
        self._last_failure: tuple[float, Error] | None = None
        self._is_closed = False

    @property
    def open_stream(self) -> Stream | None:
        stream = self._stream
        return stream if stream is not None and stream.is_open else None

    def stream(self, deadline: float | None = None) -> Stream:
        """The open stream, or a new one."""
        asked_at = time.monotonic()
        with self._connecting:
            if self._is_closed:
                raise Error(errors.WRONG_STATE, "the client is closed")
            if stream := self.open_stream:
                return stream
            # Callers share an attempt that began after they asked. So none waits for more than two timeouts, and none
            # fails on a server that was already back.
            if self._last_failure is not None and self._last_failure[0] > asked_at:
                raise replace(self._last_failure[1])
            began = time.monotonic()
            try:
                self._stream = Stream(self.endpoint, min(began + _CONNECT_SECONDS, deadline or math.inf))
            except CallError as failure:
                self._last_failure = began, replace(failure.error)
                raise failure.error from None
            return self._stream

    def close(self) -> None:
        with self._connecting:
            self._is_closed = True
            if self._stream is not None:
                self._stream.close()

    def __del__(self) -> None:
        if self._stream is not None:
            self._stream.hang_up()
