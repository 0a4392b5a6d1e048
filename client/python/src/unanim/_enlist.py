"""A psycopg connection as a branch. This is imported only when one is enlisted, since psycopg is optional."""

import socket
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus

from . import _errors as errors
from ._errors import Error, Outcome
from .v1.coordinator_pb2 import EnlistResponse

# A connection that takes longer to leave its branch is closed, and the coordinator finishes the branch.
_LEAVE_SECONDS = 5.0


class Branch:
    def __init__(self, resource: str, connection: psycopg.Connection[Any]) -> None:
        if not isinstance(connection, psycopg.Connection):
            raise Error(errors.INVALID_ARGUMENT, f"cannot enlist {type(connection).__name__}, only psycopg.Connection")
        if connection.closed:
            # Another attempt would get the same connection.
            raise errors.at(Error(errors.UNREACHABLE, "the connection to enlist is closed"), resource)
        # What it has done so far would silently share the branch's fate, and at another isolation level.
        if connection.info.transaction_status != TransactionStatus.IDLE or connection.pgconn.pipeline_status:
            message = "the connection to enlist is in a transaction or a pipeline; end that first"
            raise errors.at(Error(errors.TRANSACTION_ACTIVE, message), resource)
        self.resource = resource
        self._connection = connection
        self._autocommit = connection.autocommit
        self._script = EnlistResponse()
        self._guard = ExitStack()

    def start(self, script: EnlistResponse) -> None:
        self._script = script
        with self._reporting():
            # Otherwise psycopg would put a BEGIN of its own before the first statement and before the last.
            self._connection.autocommit = True
            self._run(script.start)
            # Within this block psycopg refuses commit() and rollback(), which would split the transaction.
            self._guard.enter_context(self._connection.transaction())

    def prepare(self) -> None:
        with self._reporting():
            self._guard.close()
            self._run(self._script.prepare)

    def finish(self, outcome: Outcome) -> bool:
        """Applies an outcome and lets the connection go. Returns whether that has committed the branch."""
        statements = {"committed": self._script.commit, "rolled_back": self._script.rollback}.get(outcome, ())
        has_committed = has_left = False
        try:
            with suppress(psycopg.Error, OSError), self._time_limit():
                with suppress(psycopg.Error):
                    self._guard.close()
                for sql in statements:
                    has_committed = False
                    with suppress(psycopg.Error):
                        self._run([sql])
                        has_committed = outcome == "committed"
                self._run(self._script.leave)
                self._connection.autocommit = self._autocommit
                has_left = True
        finally:
            if not has_left:
                self.discard()
        return has_committed

    def discard(self) -> None:
        """Closes the connection, because it may still hold the branch."""
        # Unlike close(), this cannot hand it back to a pool.
        self._connection.pgconn.finish()

    @property
    def has_failed(self) -> bool:
        return self._connection.info.transaction_status != TransactionStatus.INTRANS

    def _run(self, statements: Iterable[str]) -> None:
        self._connection.execute(";".join(statements).encode(), prepare=False)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as cause:
            raise errors.at(_translate(cause), self.resource) from cause

    @contextmanager
    def _time_limit(self) -> Iterator[None]:
        # psycopg has no timeout for a call, but any call fails once its socket is shut.
        with socket.socket(fileno=socket.dup(self._connection.fileno())) as duplicate:

            def shut() -> None:
                with suppress(OSError):
                    duplicate.shutdown(socket.SHUT_RDWR)

            timer = threading.Timer(_LEAVE_SECONDS, shut)
            timer.start()
            try:
                yield
            finally:
                timer.cancel()
                timer.join()


def explain(exception: BaseException, branches: Sequence[Branch]) -> Error | None:
    """Our error for one of psycopg's, so that a lost deadlock on an enlisted connection is retried like any other."""
    if not isinstance(exception, psycopg.Error):
        return None
    error, failed = _translate(exception), [branch for branch in branches if branch.has_failed]
    return errors.at(error, failed[0].resource) if len(failed) == 1 else error


def _translate(cause: psycopg.Error) -> Error:
    code, report = cause.sqlstate, cause.diag
    if code is None:
        is_lost = isinstance(cause, psycopg.OperationalError)
        return errors.new(errors.UNREACHABLE if is_lost else errors.INVALID_ARGUMENT, str(cause))
    if code == "28P01":
        sqlstate = errors.NOT_AUTHENTICATED
    elif report.severity_nonlocalized in ("FATAL", "PANIC") and code not in ("28000", "3D000", "42501", "53300"):
        sqlstate = errors.UNREACHABLE
    else:
        # A function can raise any code, but these two tell what became of the work.
        sqlstate = "08000" if code in (errors.UNREACHABLE, errors.OUTCOME_UNKNOWN) else code
    notes = [report.message_primary or str(cause), report.message_detail, report.message_hint]
    position = int(report.statement_position) if report.statement_position else None
    return replace(errors.new(sqlstate, "; ".join(filter(None, notes))), native_code=code, position=position)
