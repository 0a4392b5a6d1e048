"""An open transaction, and the ways in which it ends."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from types import TracebackType
from typing import TYPE_CHECKING, Any

from . import _errors as errors
from ._errors import Error, Outcome
from ._link import Link
from ._outcomes import Committed, Repeated, committed, settle
from ._resource import Resource
from ._scopes import Within
from ._stream import CallError, NoAnswer, Refused, Stream
from .v1 import coordinator_pb2 as api

if TYPE_CHECKING:
    import psycopg

    from ._enlist import Branch


class Transaction:
    """An open transaction. As a `with` block it commits at the end, or rolls back after an exception.

    Its statements run one at a time. Once one has failed it can only roll back, wholly or to a savepoint. Once one was
    interrupted, it can only roll back wholly.
    """

    def __init__(
        self, link: Link, stream: Stream, begun: api.BeginResponse, outcome_wait: float, is_managed: bool
    ) -> None:
        self._link = link
        self._id = begun.transaction
        self._scope = Within(stream, begun.token)
        self._enlisted: list[Branch] = []
        self._outcome_wait = outcome_wait
        self._is_managed = is_managed

    @property
    def id(self) -> str:
        """A UUID. It is no secret: all that it allows is to ask for the outcome."""
        return self._id

    def on(self, resource: str) -> Resource:
        """A resource, for statements within this transaction."""
        return Resource(self._scope, resource, self)

    def savepoint(self, name: str) -> None:
        """Sets a savepoint over all resources, also those first used later. It replaces one of the same name."""
        self._savepoint(api.SAVEPOINT_ACTION_UNSPECIFIED, name)

    def rollback_to(self, savepoint: str) -> None:
        """Takes back the changes and the failed statements since a savepoint, and keeps it.

        An error that has ended the transaction, such as a lost deadlock, stays.
        """
        self._savepoint(api.SAVEPOINT_ACTION_ROLLBACK_TO, savepoint)

    def release(self, savepoint: str) -> None:
        """Drops a savepoint and the later ones, and keeps the changes."""
        self._savepoint(api.SAVEPOINT_ACTION_RELEASE, savepoint)

    def enlist(self, resource: str, connection: psycopg.Connection[Any]) -> None:
        """Makes a connection of your own, which is in no transaction, this one's branch on `resource`.

        It must reach the same server and database as the resource, under a role that the coordinator can finish for.
        The transaction then commits in two phases, and cannot roll back to a savepoint. Afterwards the connection is as
        it was, or closed if it could not leave the branch.
        """
        request = api.EnlistRequest(token=self._scope.token, resource=resource, kind=api.DATABASE_KIND_POSTGRES)
        with self._scope.turn():
            from ._enlist import Branch

            branch = Branch(resource, connection)
            script = self._scope.stream.call(api.CallRequest(enlist=request)).enlist
            self._enlisted.append(branch)
            branch.start(script)
            request.started = True
            self._scope.stream.call(api.CallRequest(enlist=request))

    def commit(self) -> Committed:
        """Commits on every resource. Once this returns, the commit survives any crash.

        If the answer is lost, it asks for the outcome. The error of a transaction that was open has an `outcome`:
        rolled back, unknown with SQLSTATE 08007, or mixed if somebody has finished a branch by hand.
        """
        self._check_unmanaged()
        answer = self._commit()
        if isinstance(answer, Repeated):
            raise Error(errors.PROTOCOL_VIOLATION, "a transaction with no key was a repeat")
        return answer

    def rollback(self) -> None:
        """Rolls back on every resource, unless the transaction has ended.

        It succeeds also if the coordinator is gone, since that has the same effect.
        """
        self._check_unmanaged()
        self._abort(None)

    def __enter__(self) -> Transaction:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, exception: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if exception is not None:
            self._abort(exception)
        elif not self._scope.has_ended:
            self.commit()

    def __del__(self) -> None:
        if not self._scope.has_ended:
            self._abandon()

    def __repr__(self) -> str:
        return f"<unanim.Transaction {self._id}>"

    def _savepoint(self, action: api.SavepointAction, name: str) -> None:
        with self._scope.turn(goes_back=action == api.SAVEPOINT_ACTION_ROLLBACK_TO):
            request = api.SavepointRequest(token=self._scope.token, action=action, name=name)
            self._scope.stream.call(api.CallRequest(savepoint=request))

    def _check_unmanaged(self) -> None:
        # Work that committed by itself and then failed would be run twice.
        if self._is_managed:
            raise Error(errors.INVALID_TERMINATION, "transact ends this transaction; return or raise instead")

    def _commit(self) -> Committed | Repeated:
        unreported = self._scope.end()
        try:
            self._vote(unreported)
            try:
                answer = self._ask_for_commit()
            except Error as error:
                self._finish(error.outcome or "unknown")
                raise
            if isinstance(answer, Repeated):
                self._finish("rolled_back")
                return answer
            applied = self._finish("committed")
            return replace(answer, pending=tuple(name for name in answer.pending if name not in applied))
        except BaseException as exception:
            # An interrupt may have come before the commit was sent. If it came after, a rollback changes nothing.
            if not isinstance(exception, Error):
                self._abandon()
            raise

    def _vote(self, unreported: Error | None) -> None:
        if unreported is not None:
            self._roll_back()
            raise errors.rolled_back(errors.rollback_only(unreported))
        try:
            for branch in self._enlisted:
                branch.prepare()
        except Error as error:
            self._roll_back()
            raise errors.rolled_back(errors.leading_to(error, error.sqlstate, "rolled back")) from error.__cause__

    def _ask_for_commit(self) -> Committed | Repeated:
        token = self._scope.token
        try:
            answer = self._scope.stream.call(api.CallRequest(commit=api.CommitRequest(token=token))).commit
        except CallError as failure:
            error = errors.unknown(failure.error) if isinstance(failure, NoAnswer) else failure.error
        else:
            self._link.observe(answer.clock)
            if answer.pending or answer.repeat_of:
                self._link.carry(answer.repeat_of or self._id)
            return Repeated(answer.repeat_of) if answer.repeat_of else committed(self._id, answer)
        # This was the only commit that anybody could send, and it was not sent or found nothing to commit.
        if error.outcome is None or error.sqlstate == errors.NO_TRANSACTION:
            raise errors.rolled_back(error)
        if error.outcome == "unknown":
            return settle(self._link, self._id, token, error, self._outcome_wait)
        raise error

    def _abort(self, exception: BaseException | None) -> None:
        """Rolls back unless it has ended. If `exception` is psycopg's and a connection is enlisted, it raises ours."""
        try:
            self._scope.end()
        except Error:
            return
        error = None
        if exception is not None and self._enlisted:
            from ._enlist import explain

            error = explain(exception, self._enlisted)
        self._roll_back()
        if error is not None:
            raise error from exception

    def _roll_back(self) -> None:
        call = None
        # It goes first, so that a slow connection of the caller's holds up no other resource.
        with suppress(CallError):
            call = self._scope.stream.start(self._rollback_request())
        self._finish("rolled_back")
        try:
            if call is not None:
                call.next()
        except CallError as failure:
            if isinstance(failure, Refused) and failure.error.sqlstate != errors.NO_TRANSACTION:
                raise failure.error from None

    def _finish(self, outcome: Outcome) -> list[str]:
        """Lets the enlisted connections go, and returns the resources on which they have committed."""
        applied = []
        try:
            while self._enlisted:
                branch = self._enlisted.pop()
                if branch.finish(outcome):
                    applied.append(branch.resource)
        finally:
            self._discard_enlisted()
        return applied

    def _abandon(self) -> None:
        """Rolls back without waiting for anything."""
        self._scope.stream.post(self._rollback_request())
        self._discard_enlisted()

    def _discard_enlisted(self) -> None:
        while self._enlisted:
            self._enlisted.pop().discard()

    def _rollback_request(self) -> api.CallRequest:
        return api.CallRequest(rollback=api.RollbackRequest(token=self._scope.token))
