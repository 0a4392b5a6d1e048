"""The one error that callers see, and how one error leads to another."""

from dataclasses import dataclass, replace
from typing import Literal

from .v1 import common_pb2 as common

Outcome = Literal["committed", "rolled_back", "unknown", "active", "mixed"]

UNREACHABLE = "08006"
OUTCOME_UNKNOWN = "08007"
PROTOCOL_VIOLATION = "08P01"
INVALID_ARGUMENT = "22023"
TRANSACTION_ACTIVE = "25001"
NO_TRANSACTION = "25P01"
ROLLBACK_ONLY = "25P02"
NOT_AUTHENTICATED = "28000"
INVALID_TERMINATION = "2D000"
LIMIT_EXCEEDED = "54000"
WRONG_STATE = "55000"
CANCELLED = "57014"
NO_ROW = "P0002"
TOO_MANY_ROWS = "P0003"
MIXED = "XA005"

_RETRYABLE = {UNREACHABLE, "40001", "40P01", "53300", "55P03"}

_OUTCOMES: dict[int, Outcome] = {
    common.OUTCOME_COMMITTED: "committed",
    common.OUTCOME_ROLLED_BACK: "rolled_back",
    common.OUTCOME_ACTIVE: "active",
    common.OUTCOME_MIXED: "mixed",
}


@dataclass(eq=False)
class Error(Exception):
    """Why a call failed, and what the caller can do next."""

    sqlstate: str
    """The five-character code, such as "40P01"."""
    message: str
    """The cause, and the resource if there is one."""
    retryable: bool = False
    """Whether running the whole transaction again may help. Never true if it may have committed."""
    resource: str | None = None
    """The resource at which it happened."""
    outcome: Outcome | None = None
    """What became of the transaction, if the call was to commit it."""
    native_code: str | None = None
    """If it came from PostgreSQL, the SQLSTATE that it had there, and if from MySQL or MariaDB, its number."""
    position: int | None = None
    """The character of the statement at which it was found, counted from 1."""

    def __post_init__(self) -> None:
        # Pickling goes by these arguments.
        super().__init__(self.sqlstate, self.message)

    def __str__(self) -> str:
        return f"{self.message} (SQLSTATE {self.sqlstate})"


def new(sqlstate: str, message: str) -> Error:
    """An error whose code decides whether it is retryable."""
    return Error(sqlstate, message, retryable=sqlstate in _RETRYABLE)


def read_outcome(number: int) -> Outcome:
    """A value from a later release is unknown."""
    return _OUTCOMES.get(number, "unknown")


def from_message(error: common.Error) -> Error:
    return Error(
        error.sqlstate,
        error.message,
        retryable=error.retryable,
        resource=error.resource or None,
        outcome=read_outcome(error.outcome) if error.outcome else None,
        native_code=error.native_code or None,
        position=error.position or None,
    )


def at(error: Error, resource: str) -> Error:
    return replace(error, message=f"{resource}: {error.message}", resource=resource)


def leading_to(error: Error, sqlstate: str, what: str) -> Error:
    return replace(error, sqlstate=sqlstate, message=f"{what}: {error.message}", outcome=None, position=None)


def unknown(error: Error, what: str = "the outcome is unknown") -> Error:
    return replace(leading_to(error, OUTCOME_UNKNOWN, what), retryable=False, outcome="unknown")


def rolled_back(error: Error) -> Error:
    return replace(error, outcome="rolled_back")


def rollback_only(error: Error) -> Error:
    """What the statements after `error` get."""
    return leading_to(error, ROLLBACK_ONLY, "an earlier statement failed, so the transaction can only roll back")
