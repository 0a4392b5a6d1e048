"""A coordinator as its caller sees it: a stream that is opened when it is needed, and the clock."""

import math
import os
import threading
import time
from dataclasses import replace

from . import _errors as errors
from ._endpoint import Endpoint
from ._errors import Error
from ._stream import CallError, Stream
from .v1.coordinator_pb2 import CallRequest, CallResponse

_CONNECT_SECONDS = 5.0


class Link:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        # The highest timestamp that we were given. Later transactions see all commits up to there.
        self.clock = 0
        self._clock_lock = threading.Lock()
        self._connecting = threading.Lock()
        self._stream: Stream | None = None
        self._last_failure: tuple[float, Error] | None = None
        self._is_closed = False
        self._process = os.getpid()

    def observe(self, timestamp: int) -> None:
        with self._clock_lock:
            self.clock = max(self.clock, timestamp)

    def call(self, request: CallRequest, deadline: float | None = None) -> CallResponse:
        """For a call that is safe to repeat, so that it does not matter how it failed."""
        try:
            return self.stream(deadline).call(request, deadline)
        except CallError as failure:
            raise failure.error from None

    def stream(self, deadline: float | None = None) -> Stream:
        """The open stream, or a new one."""
        # A child has none of the threads that serve the stream, and would wait for ever.
        if os.getpid() != self._process:
            raise Error(errors.WRONG_STATE, "the client belongs to the parent process; connect after the fork")
        asked_at = time.monotonic()
        with self._connecting:
            if self._is_closed:
                raise Error(errors.WRONG_STATE, "the client is closed")
            if self._stream is not None and self._stream.is_open:
                return self._stream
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
        if os.getpid() != self._process:
            return
        with self._connecting:
            self._is_closed = True
            if self._stream is not None:
                self._stream.close()

    def __del__(self) -> None:
        if self._stream is not None:
            self._stream.hang_up()
