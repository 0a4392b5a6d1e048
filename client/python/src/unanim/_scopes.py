"""Where a statement runs, by itself or in a transaction, and what its failure means there."""

import threading
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from . import _errors as errors
from ._errors import Error
from ._link import Link
from ._stream import CallError, NoAnswer, Refused, Stream
from ._values import Parameters, statement
from .v1.common_pb2 import StatementResult
from .v1.coordinator_pb2 import CallRequest, ExecuteRequest, ExecuteResponse

# The last part comes only once the statement has succeeded. Closing it before then cancels the statement.
Parts = Generator[StatementResult, None, None]

_ABANDONED = Error(errors.CANCELLED, "the statement was abandoned")


def _execute(stream: Stream, request: ExecuteRequest) -> Generator[StatementResult, None, ExecuteResponse]:
    with closing(stream.start(CallRequest(execute=request))) as call:
        while (frame := call.next()).HasField("part"):
            yield frame.part
    return frame.execute


class Alone:
    """Statements that each commit by themselves."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def execute(self, resource: str, sql: str, parameters: Parameters) -> Parts:
        request = ExecuteRequest(resource=resource, statement=statement(sql, parameters))
        stream = self._link.stream()
        request.clock = self._link.clock
        try:
            answer = yield from _execute(stream, request)
        except CallError as failure:
            # Only a plain query is sure to have changed nothing.
            if isinstance(failure, NoAnswer) and sql.upper().split(maxsplit=1)[:1] not in (["SELECT"], ["SHOW"]):
                raise errors.unknown(failure.error) from None
            raise failure.error from None
        self._link.observe(answer.clock)
        yield answer.result

    def hand_out(self) -> None:
        pass


class Within:
    """The statements of one transaction. They take turns, and no failure is overlooked."""

    def __init__(self, stream: Stream, token: str) -> None:
        # The transaction ends with its stream, so it never moves to another.
        self.stream = stream
        self.token = token
        self.has_ended = False
        self._changed = threading.Condition()
        # A failure that the coordinator may not know of.
        self._unreported: Error | None = None
        # How many statements were started and not answered. By the time of a commit, those were abandoned.
        self._unanswered = 0
        self._runner: int | None = None
        self._is_handed_out = False

    def execute(self, resource: str, sql: str, parameters: Parameters) -> Parts:
        with self.turn():
            request = ExecuteRequest(token=self.token, resource=resource, statement=statement(sql, parameters))
            answer = yield from _execute(self.stream, request)
        yield answer.result

    def hand_out(self) -> None:
        """Notes that the caller has the rows of its statement, and may try another before that one ends."""
        with self._changed:
            if self._runner == threading.get_ident():
                self._is_handed_out = True
                self._changed.notify_all()

    @contextmanager
    def turn(self, goes_back: bool = False) -> Iterator[None]:
        self._take_turn(goes_back)
        # It stays after an interrupt, or anything else that is not foreseen.
        unreported: Error | None = _ABANDONED
        try:
            yield
            unreported = None
        except CallError as failure:
            is_known = isinstance(failure, Refused) and failure.error.sqlstate != errors.NO_TRANSACTION
            unreported = None if is_known else replace(failure.error)
            raise failure.error from None
        except Error as error:
            unreported = replace(error)
            raise
        finally:
            with self._changed:
                self._unreported, self._runner, self._is_handed_out = unreported, None, False
                self._unanswered -= 1
                self._changed.notify_all()

    def end(self) -> Error | None:
        """Takes no more statements. Returns why it must not commit, although the coordinator may think that it can."""
        with self._changed:
            self._check_open()
            self.has_ended = True
            self._changed.notify_all()
            return self._unreported or (_ABANDONED if self._unanswered else None)

    def _take_turn(self, goes_back: bool) -> None:
        with self._changed:
            self._unanswered += 1
            self._changed.wait_for(lambda: self._runner is None or self._is_handed_out or self.has_ended)
            self._unanswered -= 1
            self._check_open()
            # Waiting on would be for ever, if the caller is the one who holds the rows.
            if self._is_handed_out:
                raise Error(errors.WRONG_STATE, "the last statement has rows left in its stream; take them first")
            # Of these failures, a savepoint takes back only a statement that was unfit to send.
            unfit = (errors.LIMIT_EXCEEDED, errors.INVALID_ARGUMENT)
            if self._unreported is not None and not (goes_back and self._unreported.sqlstate in unfit):
                raise errors.rollback_only(self._unreported)
            self._unanswered += 1
            self._runner = threading.get_ident()

    def _check_open(self) -> None:
        if self.has_ended:
            raise Error(errors.NO_TRANSACTION, "the transaction has ended")
