"""The way in: connecting, beginning transactions and trying them again."""

from __future__ import annotations

import inspect
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Literal, TypeVar, get_args, overload

from . import _errors as errors
from ._endpoint import Endpoint, File
from ._errors import Error, Outcome
from ._link import Link
from ._outcomes import Repeated, ask
from ._resource import Resource
from ._scopes import Alone
from ._stream import Stream
from ._transaction import Transaction
from .v1 import coordinator_pb2 as api

Isolation = Literal["read_uncommitted", "read_committed", "repeatable_read", "snapshot", "serializable"]

_T = TypeVar("_T")

# The pause doubles from the one to the other, and up to as much again is added at random.
_PAUSE_SECONDS_MIN = 0.002
_PAUSE_SECONDS_MAX = 0.5


def connect(
    address: str | Sequence[str] = "127.0.0.1:7400",
    *,
    token: str | None = None,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    outcome_wait: float = 5.0,
) -> Client:
    """Connects to the coordinator at `HOST:PORT`, `http://HOST:PORT` or `https://HOST:PORT`.

    Given several that share a decision log, as a list or with commas between them, it spreads its transactions over
    those that answer.

    It uses TLS with `https://` or with any of the `tls_` options, which name files in PEM. `outcome_wait` is for how
    many seconds to ask for the outcome of a commit whose answer was lost.
    """
    addresses = (address if isinstance(address, str) else ",".join(address)).split(",")
    link = Link([Endpoint(it.strip(), token, tls_ca, tls_cert, tls_key) for it in addresses])
    link.stream()
    return Client(link, outcome_wait)


class Client:
    """A connection to a coordinator, from `connect`, which is opened again when it is needed and broken.

    Any number of threads can use one client at once. As a `with` block it closes at the end.
    """

    def __init__(self, link: Link, outcome_wait: float) -> None:
        self._link = link
        self._outcome_wait = outcome_wait

    def transaction(
        self,
        *,
        isolation: Isolation | None = None,
        read_only: bool = False,
        consistent_snapshot: bool = False,
        traceparent: str | None = None,
    ) -> Transaction:
        """Begins a transaction, for a `with` block or to be ended by hand.

        With no `isolation` each resource uses its own default. `consistent_snapshot` takes the snapshot now, rather
        than with the first statement. `traceparent` is the W3C trace context to continue.
        """
        begun = self._begin(_options(isolation, read_only, consistent_snapshot, traceparent), is_managed=False)
        if isinstance(begun, Repeated):
            raise Error(errors.PROTOCOL_VIOLATION, "a transaction with no key was a repeat")
        return begun

    @overload
    def transact(
        self,
        work: Callable[[Transaction], _T],
        *,
        idempotency_key: None = None,
        attempts: int = ...,
        isolation: Isolation | None = ...,
        read_only: bool = ...,
        consistent_snapshot: bool = ...,
        traceparent: str | None = ...,
    ) -> _T: ...

    @overload
    def transact(
        self,
        work: Callable[[Transaction], _T],
        *,
        idempotency_key: str,
        attempts: int = ...,
        isolation: Isolation | None = ...,
        read_only: bool = ...,
        consistent_snapshot: bool = ...,
        traceparent: str | None = ...,
    ) -> _T | Repeated: ...

    def transact(
        self,
        work: Callable[[Transaction], _T],
        *,
        idempotency_key: str | None = None,
        attempts: int = 15,
        isolation: Isolation | None = None,
        read_only: bool = False,
        consistent_snapshot: bool = False,
        traceparent: str | None = None,
    ) -> _T | Repeated:
        """Runs `work` in a transaction, commits, and returns what `work` did. After an exception it rolls back.

        After a retryable error it pauses, and runs `work` in a new transaction, up to `attempts` times in all. So
        `work` should have no effect outside the transaction.

        Of all transactions with one `idempotency_key` at most one commits, and the others return `Repeated`. So with a
        key it is safe to call this again after any error, also one whose outcome is unknown.
        """
        if idempotency_key == "":
            raise Error(errors.INVALID_ARGUMENT, "an idempotency key must not be empty")
        request = _options(isolation, read_only, consistent_snapshot, traceparent)
        request.idempotency_key = "" if idempotency_key is None else idempotency_key
        pauses = _pauses(attempts - 1)
        while True:
            try:
                return self._attempt(request, work)
            except Exception as exception:
                pause = next(pauses, None) if isinstance(exception, Error) and exception.retryable else None
                if pause is None:
                    if first := self._repeated_after(exception, idempotency_key):
                        return Repeated(first)
                    raise
            time.sleep(pause)

    def on(self, resource: str) -> Resource:
        """A resource, for statements that each commit by themselves."""
        return Resource(Alone(self._link), resource, self)

    def resources(self) -> list[str]:
        """The names of the coordinator's resources."""
        status = self._link.call(api.CallRequest(status=api.StatusRequest(brief=True))).status
        return [resource.name for resource in status.resources]

    def outcome(self, transaction: str) -> Outcome:
        """What became of the transaction with this id, whoever ran it. It is unknown wherever it cannot be proven."""
        return errors.read_outcome(ask(self._link, api.OutcomeRequest(transaction=transaction)).outcome)

    def committed_with_key(self, idempotency_key: str) -> str | None:
        """The id of the transaction that has committed with this key, if one is on record."""
        answer = ask(self._link, api.OutcomeRequest(idempotency_key=idempotency_key))
        return answer.transaction if errors.read_outcome(answer.outcome) == "committed" else None

    def close(self) -> None:
        """Ends the connection. Open transactions roll back, unless their commit was asked for."""
        self._link.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<unanim.Client {','.join(self._link.addresses)}>"

    def _begin(self, request: api.BeginRequest, is_managed: bool) -> Transaction | Repeated:
        def begin(stream: Stream) -> tuple[Stream, api.BeginResponse]:
            self._link.hand_over(stream)
            request.clock = self._link.clock
            return stream, stream.call(api.CallRequest(begin=request)).begin

        stream, begun = self._link.in_turn(begin)
        if begun.repeat_of:
            self._link.carry(begun.repeat_of)
            return Repeated(begun.repeat_of)
        return Transaction(self._link, stream, begun, self._outcome_wait, is_managed)

    def _attempt(self, request: api.BeginRequest, work: Callable[[Transaction], _T]) -> _T | Repeated:
        transaction = self._begin(request, is_managed=True)
        if isinstance(transaction, Repeated):
            return transaction
        # Later attempts keep the age of the first, and so cannot lose deadlocks for ever.
        request.retry_of = request.retry_of or transaction.id
        try:
            value = work(transaction)
            # Such a function has not run yet, so a commit would use up the key on nothing.
            if inspect.iscoroutine(value) or inspect.isgenerator(value):
                value.close()
                raise Error(errors.INVALID_ARGUMENT, "the work must not be a coroutine or a generator")
        except BaseException as exception:
            transaction._abort(exception)
            raise
        answer = transaction._commit()
        return answer if isinstance(answer, Repeated) else value

    def _repeated_after(self, exception: Exception, key: str | None) -> str | None:
        """A repeat that ran beside the first may have failed because of it, on a unique key for example."""
        if key is None or (isinstance(exception, Error) and exception.outcome not in (None, "rolled_back")):
            return None
        with suppress(Error):
            return self.committed_with_key(key)
        return None


def _options(isolation: Isolation | None, read_only: bool, snapshot: bool, traceparent: str | None) -> api.BeginRequest:
    if isolation is not None and isolation not in get_args(Isolation):
        raise Error(errors.INVALID_ARGUMENT, f"{isolation!r} is not one of {', '.join(get_args(Isolation))}")
    level = f"ISOLATION_LEVEL_{(isolation or 'unspecified').upper()}"
    return api.BeginRequest(isolation=level, read_only=read_only, snapshot_now=snapshot, traceparent=traceparent)


def _pauses(count: int) -> Iterator[float]:
    pause = _PAUSE_SECONDS_MIN
    for _ in range(count):
        # Processes that seed the shared generator alike would collide again and again.
        yield pause * random.SystemRandom().uniform(1, 2)
        pause = min(2 * pause, _PAUSE_SECONDS_MAX)
