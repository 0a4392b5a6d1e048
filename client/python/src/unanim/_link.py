"""The coordinators as their caller sees them: whose turn it is, and what it takes to read its own commits on each."""

import itertools
import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import TypeVar
from weakref import WeakKeyDictionary

from . import _errors as errors
from ._endpoint import Endpoint
from ._errors import Error
from ._route import Route
from ._stream import CallError, Stream
from .v1.coordinator_pb2 import CallRequest, CallResponse, OutcomeRequest

_T = TypeVar("_T")

# One that is away is tried so often, and nobody waits for that while another is there.
_RECONNECT_SECONDS = 0.5

# Turns go round by the golden ratio. In plain order, a caller that writes and reads by turns would write to only one.
_GOLDEN_STEP = 0.6180339887

# A coordinator keeps what it has learned, and asking can take seconds while a database hangs. So one is asked again
# only to find out whether the commit is over.
_ASK_AGAIN_SECONDS = 30.0


class Link:
    def __init__(self, endpoints: list[Endpoint]) -> None:
        self.addresses = [endpoint.address for endpoint in endpoints]
        self.has_several = len(endpoints) > 1
        # The highest timestamp that we were given. Later transactions see all commits up to there.
        self.clock = 0
        self._routes = [Route(endpoint) for endpoint in endpoints]
        self._lock = threading.Lock()
        self._turns = itertools.count()
        self._retry_at = dict.fromkeys(self._routes, 0.0)
        # The commits that PostgreSQL or MySQL have yet to apply, each with when to ask on a stream again.
        self._carried: dict[str, WeakKeyDictionary[Stream, float]] = {}
        self._process = os.getpid()

    def observe(self, timestamp: int) -> None:
        with self._lock:
            self.clock = max(self.clock, timestamp)

    def carry(self, transaction: str) -> None:
        if self.has_several:
            self._carried.setdefault(transaction, WeakKeyDictionary())

    def call(self, request: CallRequest, deadline: float | None = None) -> CallResponse:
        """For a call that is safe to repeat, so that it does not matter how it failed."""
        return self.in_turn(lambda stream: stream.call(request, deadline), deadline)

    def stream(self) -> Stream:
        """For a statement that must see our commits. Read the clock after this."""
        return self.in_turn(self.hand_over)

    def in_turn(self, action: Callable[[Stream], _T], deadline: float | None = None) -> _T:
        """While it gets 08006, it goes to the next coordinator."""

        def attempt(stream: Stream) -> _T:
            try:
                return action(stream)
            except CallError as failure:
                raise failure.error from None

        *others, last = self._streams(deadline)
        for stream in others:
            try:
                return attempt(stream)
            except Error as error:
                if error.sqlstate != errors.UNREACHABLE:
                    raise
        return attempt(last)

    def hand_over(self, stream: Stream) -> Stream:
        """A coordinator learns of another's pending commit by being asked for its outcome."""
        for transaction, ask_again in self._carried.copy().items():
            if time.monotonic() < ask_again.get(stream, -math.inf):
                continue
            answer = stream.call(CallRequest(outcome=OutcomeRequest(transaction=transaction))).outcome
            self.observe(answer.clock)
            # A commit that is pending never expires.
            if errors.read_outcome(answer.outcome) == "unknown" and not answer.is_beyond_record:
                message = f"the coordinator cannot tell that {transaction} has committed: {answer.reason}"
                raise errors.new(errors.UNREACHABLE, message)
            if answer.pending:
                ask_again[stream] = time.monotonic() + _ASK_AGAIN_SECONDS
            else:
                self._carried.pop(transaction, None)
        return stream

    def close(self) -> None:
        if os.getpid() == self._process:
            for route in self._routes:
                route.close()

    def _streams(self, deadline: float | None) -> list[Stream]:
        """The open ones, each first in its turn. If there is none, the first that opens."""
        # A child has none of the threads that serve a stream, and would wait for ever.
        if os.getpid() != self._process:
            raise Error(errors.WRONG_STATE, "the client belongs to the parent process; connect after the fork")
        if not self.has_several:
            return [self._routes[0].stream(deadline)]
        streams = [stream for route in self._routes if (stream := route.open_stream)]
        if not streams:
            return [self._first_to_open(deadline)]
        with self._lock:
            for route in self._routes:
                if route.open_stream is None and self._retry_at[route] < time.monotonic():
                    self._retry_at[route] = math.inf
                    threading.Thread(target=self._reconnect, args=(route,), name="unanim", daemon=True).start()
        first = int(next(self._turns) * _GOLDEN_STEP % 1 * len(streams))
        return streams[first:] + streams[:first]

    def _reconnect(self, route: Route) -> None:
        with suppress(Error):
            route.stream()
        self._retry_at[route] = time.monotonic() + _RECONNECT_SECONDS

    def _first_to_open(self, deadline: float | None) -> Stream:
        results: SimpleQueue[Stream | Exception] = SimpleQueue()

        def connect(route: Route) -> None:
            try:
                results.put(route.stream(deadline))
            except Exception as error:
                results.put(error)

        for route in self._routes:
            threading.Thread(target=connect, args=(route,), name="unanim", daemon=True).start()
        failures = []
        for _ in self._routes:
            if isinstance(result := results.get(), Stream):
                return result
            failures.append(result)
        # A wrong token says more than a server that is down.
        raise min(failures, key=lambda it: isinstance(it, Error) and it.sqlstate == errors.UNREACHABLE)
