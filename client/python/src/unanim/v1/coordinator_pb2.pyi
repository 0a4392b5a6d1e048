# Written by generate.py.
# ruff: noqa
# mypy: disable-error-code="type-arg,valid-type"
from unanim.v1 import common_pb2 as _common_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import (
    ClassVar as _ClassVar,
    Iterable as _Iterable,
    Mapping as _Mapping,
    Optional as _Optional,
    Union as _Union,
)

DESCRIPTOR: _descriptor.FileDescriptor

class SavepointAction(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SAVEPOINT_ACTION_UNSPECIFIED: _ClassVar[SavepointAction]
    SAVEPOINT_ACTION_ROLLBACK_TO: _ClassVar[SavepointAction]
    SAVEPOINT_ACTION_RELEASE: _ClassVar[SavepointAction]

class DatabaseKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DATABASE_KIND_UNSPECIFIED: _ClassVar[DatabaseKind]
    DATABASE_KIND_POSTGRES: _ClassVar[DatabaseKind]
    DATABASE_KIND_MYSQL: _ClassVar[DatabaseKind]

class CommitProtocol(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    COMMIT_PROTOCOL_UNSPECIFIED: _ClassVar[CommitProtocol]
    COMMIT_PROTOCOL_READ_ONLY: _ClassVar[CommitProtocol]
    COMMIT_PROTOCOL_ONE_PHASE: _ClassVar[CommitProtocol]
    COMMIT_PROTOCOL_TWO_PHASE: _ClassVar[CommitProtocol]

class TransactionState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    TRANSACTION_STATE_UNSPECIFIED: _ClassVar[TransactionState]
    TRANSACTION_STATE_ACTIVE: _ClassVar[TransactionState]
    TRANSACTION_STATE_COMMITTING: _ClassVar[TransactionState]
    TRANSACTION_STATE_IN_DOUBT: _ClassVar[TransactionState]
    TRANSACTION_STATE_MIXED: _ClassVar[TransactionState]

SAVEPOINT_ACTION_UNSPECIFIED: SavepointAction
SAVEPOINT_ACTION_ROLLBACK_TO: SavepointAction
SAVEPOINT_ACTION_RELEASE: SavepointAction
DATABASE_KIND_UNSPECIFIED: DatabaseKind
DATABASE_KIND_POSTGRES: DatabaseKind
DATABASE_KIND_MYSQL: DatabaseKind
COMMIT_PROTOCOL_UNSPECIFIED: CommitProtocol
COMMIT_PROTOCOL_READ_ONLY: CommitProtocol
COMMIT_PROTOCOL_ONE_PHASE: CommitProtocol
COMMIT_PROTOCOL_TWO_PHASE: CommitProtocol
TRANSACTION_STATE_UNSPECIFIED: TransactionState
TRANSACTION_STATE_ACTIVE: TransactionState
TRANSACTION_STATE_COMMITTING: TransactionState
TRANSACTION_STATE_IN_DOUBT: TransactionState
TRANSACTION_STATE_MIXED: TransactionState

class BeginRequest(_message.Message):
    __slots__ = ("isolation", "read_only", "idempotency_key", "retry_of", "clock", "snapshot_now", "traceparent")
    ISOLATION_FIELD_NUMBER: _ClassVar[int]
    READ_ONLY_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    RETRY_OF_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_NOW_FIELD_NUMBER: _ClassVar[int]
    TRACEPARENT_FIELD_NUMBER: _ClassVar[int]
    isolation: _common_pb2.IsolationLevel
    read_only: bool
    idempotency_key: str
    retry_of: str
    clock: int
    snapshot_now: bool
    traceparent: str
    def __init__(
        self,
        isolation: _Optional[_Union[_common_pb2.IsolationLevel, str]] = ...,
        read_only: bool = ...,
        idempotency_key: _Optional[str] = ...,
        retry_of: _Optional[str] = ...,
        clock: _Optional[int] = ...,
        snapshot_now: bool = ...,
        traceparent: _Optional[str] = ...,
    ) -> None: ...

class BeginResponse(_message.Message):
    __slots__ = ("transaction", "token", "shared_token", "repeat_of")
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    SHARED_TOKEN_FIELD_NUMBER: _ClassVar[int]
    REPEAT_OF_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    token: str
    shared_token: str
    repeat_of: str
    def __init__(
        self,
        transaction: _Optional[str] = ...,
        token: _Optional[str] = ...,
        shared_token: _Optional[str] = ...,
        repeat_of: _Optional[str] = ...,
    ) -> None: ...

class ExecuteRequest(_message.Message):
    __slots__ = ("token", "resource", "statement", "clock")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    token: str
    resource: str
    statement: _common_pb2.Statement
    clock: int
    def __init__(
        self,
        token: _Optional[str] = ...,
        resource: _Optional[str] = ...,
        statement: _Optional[_Union[_common_pb2.Statement, _Mapping]] = ...,
        clock: _Optional[int] = ...,
    ) -> None: ...

class ExecuteResponse(_message.Message):
    __slots__ = ("result", "clock")
    RESULT_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    result: _common_pb2.StatementResult
    clock: int
    def __init__(
        self, result: _Optional[_Union[_common_pb2.StatementResult, _Mapping]] = ..., clock: _Optional[int] = ...
    ) -> None: ...

class SavepointRequest(_message.Message):
    __slots__ = ("token", "action", "name")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    token: str
    action: SavepointAction
    name: str
    def __init__(
        self,
        token: _Optional[str] = ...,
        action: _Optional[_Union[SavepointAction, str]] = ...,
        name: _Optional[str] = ...,
    ) -> None: ...

class SavepointResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class EnlistRequest(_message.Message):
    __slots__ = ("token", "resource", "kind", "started")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    STARTED_FIELD_NUMBER: _ClassVar[int]
    token: str
    resource: str
    kind: DatabaseKind
    started: bool
    def __init__(
        self,
        token: _Optional[str] = ...,
        resource: _Optional[str] = ...,
        kind: _Optional[_Union[DatabaseKind, str]] = ...,
        started: bool = ...,
    ) -> None: ...

class EnlistResponse(_message.Message):
    __slots__ = ("start", "prepare", "commit", "rollback", "leave")
    START_FIELD_NUMBER: _ClassVar[int]
    PREPARE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    LEAVE_FIELD_NUMBER: _ClassVar[int]
    start: _containers.RepeatedScalarFieldContainer[str]
    prepare: _containers.RepeatedScalarFieldContainer[str]
    commit: _containers.RepeatedScalarFieldContainer[str]
    rollback: _containers.RepeatedScalarFieldContainer[str]
    leave: _containers.RepeatedScalarFieldContainer[str]
    def __init__(
        self,
        start: _Optional[_Iterable[str]] = ...,
        prepare: _Optional[_Iterable[str]] = ...,
        commit: _Optional[_Iterable[str]] = ...,
        rollback: _Optional[_Iterable[str]] = ...,
        leave: _Optional[_Iterable[str]] = ...,
    ) -> None: ...

class CommitRequest(_message.Message):
    __slots__ = ("token",)
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    token: str
    def __init__(self, token: _Optional[str] = ...) -> None: ...

class CommitResponse(_message.Message):
    __slots__ = ("protocol", "clock", "repeat_of", "pending")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    REPEAT_OF_FIELD_NUMBER: _ClassVar[int]
    PENDING_FIELD_NUMBER: _ClassVar[int]
    protocol: CommitProtocol
    clock: int
    repeat_of: str
    pending: _containers.RepeatedScalarFieldContainer[str]
    def __init__(
        self,
        protocol: _Optional[_Union[CommitProtocol, str]] = ...,
        clock: _Optional[int] = ...,
        repeat_of: _Optional[str] = ...,
        pending: _Optional[_Iterable[str]] = ...,
    ) -> None: ...

class RollbackRequest(_message.Message):
    __slots__ = ("token",)
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    token: str
    def __init__(self, token: _Optional[str] = ...) -> None: ...

class RollbackResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class BatchRequest(_message.Message):
    __slots__ = ("options", "statements", "transaction")
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    STATEMENTS_FIELD_NUMBER: _ClassVar[int]
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    options: BeginRequest
    statements: _containers.RepeatedCompositeFieldContainer[BatchStatement]
    transaction: str
    def __init__(
        self,
        options: _Optional[_Union[BeginRequest, _Mapping]] = ...,
        statements: _Optional[_Iterable[_Union[BatchStatement, _Mapping]]] = ...,
        transaction: _Optional[str] = ...,
    ) -> None: ...

class BatchStatement(_message.Message):
    __slots__ = ("resource", "statement", "expected_rows")
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_ROWS_FIELD_NUMBER: _ClassVar[int]
    resource: str
    statement: _common_pb2.Statement
    expected_rows: int
    def __init__(
        self,
        resource: _Optional[str] = ...,
        statement: _Optional[_Union[_common_pb2.Statement, _Mapping]] = ...,
        expected_rows: _Optional[int] = ...,
    ) -> None: ...

class BatchResponse(_message.Message):
    __slots__ = ("transaction", "commit", "results", "next_transaction")
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    NEXT_TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    commit: CommitResponse
    results: _containers.RepeatedCompositeFieldContainer[_common_pb2.StatementResult]
    next_transaction: str
    def __init__(
        self,
        transaction: _Optional[str] = ...,
        commit: _Optional[_Union[CommitResponse, _Mapping]] = ...,
        results: _Optional[_Iterable[_Union[_common_pb2.StatementResult, _Mapping]]] = ...,
        next_transaction: _Optional[str] = ...,
    ) -> None: ...

class ReserveRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReserveResponse(_message.Message):
    __slots__ = ("transaction",)
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    def __init__(self, transaction: _Optional[str] = ...) -> None: ...

class OutcomeRequest(_message.Message):
    __slots__ = ("transaction", "idempotency_key")
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    idempotency_key: str
    def __init__(self, transaction: _Optional[str] = ..., idempotency_key: _Optional[str] = ...) -> None: ...

class OutcomeResponse(_message.Message):
    __slots__ = ("outcome", "protocol", "clock", "reason", "transaction", "pending", "is_beyond_record")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    PENDING_FIELD_NUMBER: _ClassVar[int]
    IS_BEYOND_RECORD_FIELD_NUMBER: _ClassVar[int]
    outcome: _common_pb2.Outcome
    protocol: CommitProtocol
    clock: int
    reason: str
    transaction: str
    pending: _containers.RepeatedScalarFieldContainer[str]
    is_beyond_record: bool
    def __init__(
        self,
        outcome: _Optional[_Union[_common_pb2.Outcome, str]] = ...,
        protocol: _Optional[_Union[CommitProtocol, str]] = ...,
        clock: _Optional[int] = ...,
        reason: _Optional[str] = ...,
        transaction: _Optional[str] = ...,
        pending: _Optional[_Iterable[str]] = ...,
        is_beyond_record: bool = ...,
    ) -> None: ...

class ListRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListResponse(_message.Message):
    __slots__ = ("transactions", "unreachable")
    TRANSACTIONS_FIELD_NUMBER: _ClassVar[int]
    UNREACHABLE_FIELD_NUMBER: _ClassVar[int]
    transactions: _containers.RepeatedCompositeFieldContainer[TransactionStatus]
    unreachable: _containers.RepeatedScalarFieldContainer[str]
    def __init__(
        self,
        transactions: _Optional[_Iterable[_Union[TransactionStatus, _Mapping]]] = ...,
        unreachable: _Optional[_Iterable[str]] = ...,
    ) -> None: ...

class TransactionStatus(_message.Message):
    __slots__ = ("transaction", "state", "age_ms", "branches", "problem")
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    AGE_MS_FIELD_NUMBER: _ClassVar[int]
    BRANCHES_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    state: TransactionState
    age_ms: int
    branches: _containers.RepeatedCompositeFieldContainer[BranchStatus]
    problem: str
    def __init__(
        self,
        transaction: _Optional[str] = ...,
        state: _Optional[_Union[TransactionState, str]] = ...,
        age_ms: _Optional[int] = ...,
        branches: _Optional[_Iterable[_Union[BranchStatus, _Mapping]]] = ...,
        problem: _Optional[str] = ...,
    ) -> None: ...

class BranchStatus(_message.Message):
    __slots__ = ("resource", "state", "timeline", "statement")
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    TIMELINE_FIELD_NUMBER: _ClassVar[int]
    STATEMENT_FIELD_NUMBER: _ClassVar[int]
    resource: str
    state: _common_pb2.BranchState
    timeline: _containers.RepeatedCompositeFieldContainer[BranchEvent]
    statement: str
    def __init__(
        self,
        resource: _Optional[str] = ...,
        state: _Optional[_Union[_common_pb2.BranchState, str]] = ...,
        timeline: _Optional[_Iterable[_Union[BranchEvent, _Mapping]]] = ...,
        statement: _Optional[str] = ...,
    ) -> None: ...

class BranchEvent(_message.Message):
    __slots__ = ("name", "age_us")
    NAME_FIELD_NUMBER: _ClassVar[int]
    AGE_US_FIELD_NUMBER: _ClassVar[int]
    name: str
    age_us: int
    def __init__(self, name: _Optional[str] = ..., age_us: _Optional[int] = ...) -> None: ...

class AbortRequest(_message.Message):
    __slots__ = ("transaction",)
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    def __init__(self, transaction: _Optional[str] = ...) -> None: ...

class AbortResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ForgetRequest(_message.Message):
    __slots__ = ("transaction",)
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    def __init__(self, transaction: _Optional[str] = ...) -> None: ...

class ForgetResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ResolveRequest(_message.Message):
    __slots__ = ("resource", "branch", "commit")
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    resource: str
    branch: str
    commit: bool
    def __init__(self, resource: _Optional[str] = ..., branch: _Optional[str] = ..., commit: bool = ...) -> None: ...

class ResolveResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class AbandonRequest(_message.Message):
    __slots__ = ("transaction", "resource")
    TRANSACTION_FIELD_NUMBER: _ClassVar[int]
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    transaction: str
    resource: str
    def __init__(self, transaction: _Optional[str] = ..., resource: _Optional[str] = ...) -> None: ...

class AbandonResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class AcceptRequest(_message.Message):
    __slots__ = ("resource",)
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    resource: str
    def __init__(self, resource: _Optional[str] = ...) -> None: ...

class AcceptResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ("brief", "thorough")
    BRIEF_FIELD_NUMBER: _ClassVar[int]
    THOROUGH_FIELD_NUMBER: _ClassVar[int]
    brief: bool
    thorough: bool
    def __init__(self, brief: bool = ..., thorough: bool = ...) -> None: ...

class StatusResponse(_message.Message):
    __slots__ = ("identity", "active", "committing", "resources", "mixed", "findings", "coordinators")
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    ACTIVE_FIELD_NUMBER: _ClassVar[int]
    COMMITTING_FIELD_NUMBER: _ClassVar[int]
    RESOURCES_FIELD_NUMBER: _ClassVar[int]
    MIXED_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    COORDINATORS_FIELD_NUMBER: _ClassVar[int]
    identity: str
    active: int
    committing: int
    resources: _containers.RepeatedCompositeFieldContainer[ResourceStatus]
    mixed: int
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    coordinators: _containers.RepeatedCompositeFieldContainer[CoordinatorStatus]
    def __init__(
        self,
        identity: _Optional[str] = ...,
        active: _Optional[int] = ...,
        committing: _Optional[int] = ...,
        resources: _Optional[_Iterable[_Union[ResourceStatus, _Mapping]]] = ...,
        mixed: _Optional[int] = ...,
        findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ...,
        coordinators: _Optional[_Iterable[_Union[CoordinatorStatus, _Mapping]]] = ...,
    ) -> None: ...

class CoordinatorStatus(_message.Message):
    __slots__ = ("run", "address", "is_this", "problem")
    RUN_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    IS_THIS_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    run: int
    address: str
    is_this: bool
    problem: str
    def __init__(
        self,
        run: _Optional[int] = ...,
        address: _Optional[str] = ...,
        is_this: bool = ...,
        problem: _Optional[str] = ...,
    ) -> None: ...

class BranchWaitsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class BranchWaitsResponse(_message.Message):
    __slots__ = ("resources",)
    RESOURCES_FIELD_NUMBER: _ClassVar[int]
    resources: _containers.RepeatedCompositeFieldContainer[ResourceWaits]
    def __init__(self, resources: _Optional[_Iterable[_Union[ResourceWaits, _Mapping]]] = ...) -> None: ...

class ResourceWaits(_message.Message):
    __slots__ = ("resource", "waits", "branches")
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    WAITS_FIELD_NUMBER: _ClassVar[int]
    BRANCHES_FIELD_NUMBER: _ClassVar[int]
    resource: str
    waits: _containers.RepeatedCompositeFieldContainer[_common_pb2.Wait]
    branches: _containers.RepeatedCompositeFieldContainer[_common_pb2.Party]
    def __init__(
        self,
        resource: _Optional[str] = ...,
        waits: _Optional[_Iterable[_Union[_common_pb2.Wait, _Mapping]]] = ...,
        branches: _Optional[_Iterable[_Union[_common_pb2.Party, _Mapping]]] = ...,
    ) -> None: ...

class ResourceStatus(_message.Message):
    __slots__ = ("name", "url", "reachable", "problem", "in_doubt", "foreign", "findings")
    NAME_FIELD_NUMBER: _ClassVar[int]
    URL_FIELD_NUMBER: _ClassVar[int]
    REACHABLE_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    IN_DOUBT_FIELD_NUMBER: _ClassVar[int]
    FOREIGN_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    name: str
    url: str
    reachable: bool
    problem: str
    in_doubt: int
    foreign: _containers.RepeatedCompositeFieldContainer[_common_pb2.Xid]
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    def __init__(
        self,
        name: _Optional[str] = ...,
        url: _Optional[str] = ...,
        reachable: bool = ...,
        problem: _Optional[str] = ...,
        in_doubt: _Optional[int] = ...,
        foreign: _Optional[_Iterable[_Union[_common_pb2.Xid, _Mapping]]] = ...,
        findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ...,
    ) -> None: ...

class Finding(_message.Message):
    __slots__ = ("check", "blocking", "problem", "fix")
    CHECK_FIELD_NUMBER: _ClassVar[int]
    BLOCKING_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    FIX_FIELD_NUMBER: _ClassVar[int]
    check: str
    blocking: bool
    problem: str
    fix: str
    def __init__(
        self,
        check: _Optional[str] = ...,
        blocking: bool = ...,
        problem: _Optional[str] = ...,
        fix: _Optional[str] = ...,
    ) -> None: ...

class CallRequest(_message.Message):
    __slots__ = (
        "id",
        "cancel",
        "credit",
        "begin",
        "execute",
        "commit",
        "rollback",
        "status",
        "savepoint",
        "batch",
        "reserve",
        "outcome",
        "list",
        "abort",
        "forget",
        "enlist",
        "resolve",
        "abandon",
        "accept",
        "backup",
        "branch_waits",
    )
    ID_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    CREDIT_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    EXECUTE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    RESERVE_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    LIST_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    FORGET_FIELD_NUMBER: _ClassVar[int]
    ENLIST_FIELD_NUMBER: _ClassVar[int]
    RESOLVE_FIELD_NUMBER: _ClassVar[int]
    ABANDON_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_FIELD_NUMBER: _ClassVar[int]
    BACKUP_FIELD_NUMBER: _ClassVar[int]
    BRANCH_WAITS_FIELD_NUMBER: _ClassVar[int]
    id: int
    cancel: bool
    credit: int
    begin: BeginRequest
    execute: ExecuteRequest
    commit: CommitRequest
    rollback: RollbackRequest
    status: StatusRequest
    savepoint: SavepointRequest
    batch: BatchRequest
    reserve: ReserveRequest
    outcome: OutcomeRequest
    list: ListRequest
    abort: AbortRequest
    forget: ForgetRequest
    enlist: EnlistRequest
    resolve: ResolveRequest
    abandon: AbandonRequest
    accept: AcceptRequest
    backup: _common_pb2.BackupRequest
    branch_waits: BranchWaitsRequest
    def __init__(
        self,
        id: _Optional[int] = ...,
        cancel: bool = ...,
        credit: _Optional[int] = ...,
        begin: _Optional[_Union[BeginRequest, _Mapping]] = ...,
        execute: _Optional[_Union[ExecuteRequest, _Mapping]] = ...,
        commit: _Optional[_Union[CommitRequest, _Mapping]] = ...,
        rollback: _Optional[_Union[RollbackRequest, _Mapping]] = ...,
        status: _Optional[_Union[StatusRequest, _Mapping]] = ...,
        savepoint: _Optional[_Union[SavepointRequest, _Mapping]] = ...,
        batch: _Optional[_Union[BatchRequest, _Mapping]] = ...,
        reserve: _Optional[_Union[ReserveRequest, _Mapping]] = ...,
        outcome: _Optional[_Union[OutcomeRequest, _Mapping]] = ...,
        list: _Optional[_Union[ListRequest, _Mapping]] = ...,
        abort: _Optional[_Union[AbortRequest, _Mapping]] = ...,
        forget: _Optional[_Union[ForgetRequest, _Mapping]] = ...,
        enlist: _Optional[_Union[EnlistRequest, _Mapping]] = ...,
        resolve: _Optional[_Union[ResolveRequest, _Mapping]] = ...,
        abandon: _Optional[_Union[AbandonRequest, _Mapping]] = ...,
        accept: _Optional[_Union[AcceptRequest, _Mapping]] = ...,
        backup: _Optional[_Union[_common_pb2.BackupRequest, _Mapping]] = ...,
        branch_waits: _Optional[_Union[BranchWaitsRequest, _Mapping]] = ...,
    ) -> None: ...

class CallResponse(_message.Message):
    __slots__ = (
        "id",
        "error",
        "part",
        "begin",
        "execute",
        "commit",
        "rollback",
        "status",
        "savepoint",
        "batch",
        "reserve",
        "outcome",
        "list",
        "abort",
        "forget",
        "enlist",
        "resolve",
        "abandon",
        "accept",
        "backup",
        "branch_waits",
    )
    ID_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    EXECUTE_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    SAVEPOINT_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    RESERVE_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    LIST_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    FORGET_FIELD_NUMBER: _ClassVar[int]
    ENLIST_FIELD_NUMBER: _ClassVar[int]
    RESOLVE_FIELD_NUMBER: _ClassVar[int]
    ABANDON_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_FIELD_NUMBER: _ClassVar[int]
    BACKUP_FIELD_NUMBER: _ClassVar[int]
    BRANCH_WAITS_FIELD_NUMBER: _ClassVar[int]
    id: int
    error: _common_pb2.Error
    part: _common_pb2.StatementResult
    begin: BeginResponse
    execute: ExecuteResponse
    commit: CommitResponse
    rollback: RollbackResponse
    status: StatusResponse
    savepoint: SavepointResponse
    batch: BatchResponse
    reserve: ReserveResponse
    outcome: OutcomeResponse
    list: ListResponse
    abort: AbortResponse
    forget: ForgetResponse
    enlist: EnlistResponse
    resolve: ResolveResponse
    abandon: AbandonResponse
    accept: AcceptResponse
    backup: _common_pb2.BackupResponse
    branch_waits: BranchWaitsResponse
    def __init__(
        self,
        id: _Optional[int] = ...,
        error: _Optional[_Union[_common_pb2.Error, _Mapping]] = ...,
        part: _Optional[_Union[_common_pb2.StatementResult, _Mapping]] = ...,
        begin: _Optional[_Union[BeginResponse, _Mapping]] = ...,
        execute: _Optional[_Union[ExecuteResponse, _Mapping]] = ...,
        commit: _Optional[_Union[CommitResponse, _Mapping]] = ...,
        rollback: _Optional[_Union[RollbackResponse, _Mapping]] = ...,
        status: _Optional[_Union[StatusResponse, _Mapping]] = ...,
        savepoint: _Optional[_Union[SavepointResponse, _Mapping]] = ...,
        batch: _Optional[_Union[BatchResponse, _Mapping]] = ...,
        reserve: _Optional[_Union[ReserveResponse, _Mapping]] = ...,
        outcome: _Optional[_Union[OutcomeResponse, _Mapping]] = ...,
        list: _Optional[_Union[ListResponse, _Mapping]] = ...,
        abort: _Optional[_Union[AbortResponse, _Mapping]] = ...,
        forget: _Optional[_Union[ForgetResponse, _Mapping]] = ...,
        enlist: _Optional[_Union[EnlistResponse, _Mapping]] = ...,
        resolve: _Optional[_Union[ResolveResponse, _Mapping]] = ...,
        abandon: _Optional[_Union[AbandonResponse, _Mapping]] = ...,
        accept: _Optional[_Union[AcceptResponse, _Mapping]] = ...,
        backup: _Optional[_Union[_common_pb2.BackupResponse, _Mapping]] = ...,
        branch_waits: _Optional[_Union[BranchWaitsResponse, _Mapping]] = ...,
    ) -> None: ...
