"""What became of a transaction, and how the client finds that out after a lost answer."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from . import _errors as errors
from ._errors import Error
from ._link import Link
from .v1 import coordinator_pb2 as api

_ASK_EVERY_SECONDS = 0.1

# The outcome of a dead coordinator's transaction may be open until its lease has ended.
_TAKEOVER_SECONDS = 10.0

_Protocol = Literal["read_only", "one_phase", "two_phase"]
_PROTOCOLS: dict[int, _Protocol] = {
    api.COMMIT_PROTOCOL_READ_ONLY: "read_only",
    api.COMMIT_PROTOCOL_ONE_PHASE: "one_phase",
}


@dataclass(frozen=True)
class Committed:
    """A transaction that has committed."""

    id: str
    protocol: _Protocol
    pending: tuple[str, ...]
    """The PostgreSQL, MySQL and MariaDB resources that have yet to apply it. Later statements through the coordinator
    see the commit or fail, but other clients of those databases do not see it yet."""


@dataclass(frozen=True)
class Repeated:
    """Nothing has changed, because the transaction with this id had committed with the same idempotency key."""

    id: str


def committed(id: str, answer: api.CommitResponse | api.OutcomeResponse) -> Committed:
    return Committed(id, _PROTOCOLS.get(answer.protocol, "two_phase"), tuple(answer.pending))


def ask(link: Link, request: api.OutcomeRequest, deadline: float | None = None) -> api.OutcomeResponse:
    answer = link.call(api.CallRequest(outcome=request), deadline).outcome
    link.observe(answer.clock)
    if answer.pending:
        link.carry(answer.transaction)
    return answer


def settle(link: Link, id: str, token: str, unknown: Error, seconds: float) -> Committed:
    """Asks what became of a commit that ended in `unknown`, until there is an answer or the time is over."""
    deadline = time.monotonic() + seconds + (_TAKEOVER_SECONDS if link.has_several and seconds else 0)
    while time.monotonic() < deadline:
        # The coordinator may have seen neither the commit nor the end of the stream. Only one of a commit and a
        # rollback ever gets through, so this cannot undo anything.
        with suppress(Error):
            link.call(api.CallRequest(rollback=api.RollbackRequest(token=token)), deadline)
        answer = api.OutcomeResponse()
        with suppress(Error):
            answer = ask(link, api.OutcomeRequest(transaction=id), deadline)
        match errors.read_outcome(answer.outcome):
            case "committed":
                return committed(id, answer)
            case "rolled_back":
                message = f"a connection was lost during the commit, and {id} has rolled back"
                raise errors.rolled_back(errors.new(errors.UNREACHABLE, message))
            case "mixed":
                raise Error(errors.MIXED, f"a branch of {id} has ended against the decision", outcome="mixed")
        time.sleep(_ASK_EVERY_SECONDS)
    raise errors.unknown(unknown, f"transaction {id}")
