# Written by generate.py.
# ruff: noqa
# mypy: disable-error-code="type-arg,valid-type"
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

class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OUTCOME_UNSPECIFIED: _ClassVar[Outcome]
    OUTCOME_COMMITTED: _ClassVar[Outcome]
    OUTCOME_ROLLED_BACK: _ClassVar[Outcome]
    OUTCOME_UNKNOWN: _ClassVar[Outcome]
    OUTCOME_ACTIVE: _ClassVar[Outcome]
    OUTCOME_MIXED: _ClassVar[Outcome]

class IsolationLevel(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ISOLATION_LEVEL_UNSPECIFIED: _ClassVar[IsolationLevel]
    ISOLATION_LEVEL_READ_UNCOMMITTED: _ClassVar[IsolationLevel]
    ISOLATION_LEVEL_READ_COMMITTED: _ClassVar[IsolationLevel]
    ISOLATION_LEVEL_REPEATABLE_READ: _ClassVar[IsolationLevel]
    ISOLATION_LEVEL_SNAPSHOT: _ClassVar[IsolationLevel]
    ISOLATION_LEVEL_SERIALIZABLE: _ClassVar[IsolationLevel]

class BranchState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    BRANCH_STATE_UNSPECIFIED: _ClassVar[BranchState]
    BRANCH_STATE_PREPARED: _ClassVar[BranchState]
    BRANCH_STATE_FORCED_COMMIT: _ClassVar[BranchState]
    BRANCH_STATE_FORCED_ROLLBACK: _ClassVar[BranchState]

OUTCOME_UNSPECIFIED: Outcome
OUTCOME_COMMITTED: Outcome
OUTCOME_ROLLED_BACK: Outcome
OUTCOME_UNKNOWN: Outcome
OUTCOME_ACTIVE: Outcome
OUTCOME_MIXED: Outcome
ISOLATION_LEVEL_UNSPECIFIED: IsolationLevel
ISOLATION_LEVEL_READ_UNCOMMITTED: IsolationLevel
ISOLATION_LEVEL_READ_COMMITTED: IsolationLevel
ISOLATION_LEVEL_REPEATABLE_READ: IsolationLevel
ISOLATION_LEVEL_SNAPSHOT: IsolationLevel
ISOLATION_LEVEL_SERIALIZABLE: IsolationLevel
BRANCH_STATE_UNSPECIFIED: BranchState
BRANCH_STATE_PREPARED: BranchState
BRANCH_STATE_FORCED_COMMIT: BranchState
BRANCH_STATE_FORCED_ROLLBACK: BranchState

class Value(_message.Message):
    __slots__ = (
        "boolean",
        "integer",
        "text",
        "decimal",
        "real",
        "double",
        "bytes",
        "date",
        "timestamp",
        "timestamp_tz",
        "interval",
        "uuid",
        "unsigned",
    )
    BOOLEAN_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    DECIMAL_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    DOUBLE_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    DATE_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_TZ_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    UUID_FIELD_NUMBER: _ClassVar[int]
    UNSIGNED_FIELD_NUMBER: _ClassVar[int]
    boolean: bool
    integer: int
    text: str
    decimal: str
    real: float
    double: float
    bytes: bytes
    date: int
    timestamp: int
    timestamp_tz: int
    interval: Interval
    uuid: bytes
    unsigned: int
    def __init__(
        self,
        boolean: bool = ...,
        integer: _Optional[int] = ...,
        text: _Optional[str] = ...,
        decimal: _Optional[str] = ...,
        real: _Optional[float] = ...,
        double: _Optional[float] = ...,
        bytes: _Optional[bytes] = ...,
        date: _Optional[int] = ...,
        timestamp: _Optional[int] = ...,
        timestamp_tz: _Optional[int] = ...,
        interval: _Optional[_Union[Interval, _Mapping]] = ...,
        uuid: _Optional[bytes] = ...,
        unsigned: _Optional[int] = ...,
    ) -> None: ...

class Interval(_message.Message):
    __slots__ = ("months", "days", "microseconds")
    MONTHS_FIELD_NUMBER: _ClassVar[int]
    DAYS_FIELD_NUMBER: _ClassVar[int]
    MICROSECONDS_FIELD_NUMBER: _ClassVar[int]
    months: int
    days: int
    microseconds: int
    def __init__(
        self, months: _Optional[int] = ..., days: _Optional[int] = ..., microseconds: _Optional[int] = ...
    ) -> None: ...

class Row(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedCompositeFieldContainer[Value]
    def __init__(self, values: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...) -> None: ...

class Statement(_message.Message):
    __slots__ = ("sql", "parameters", "parameter_names")
    SQL_FIELD_NUMBER: _ClassVar[int]
    PARAMETERS_FIELD_NUMBER: _ClassVar[int]
    PARAMETER_NAMES_FIELD_NUMBER: _ClassVar[int]
    sql: str
    parameters: _containers.RepeatedCompositeFieldContainer[Value]
    parameter_names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(
        self,
        sql: _Optional[str] = ...,
        parameters: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...,
        parameter_names: _Optional[_Iterable[str]] = ...,
    ) -> None: ...

class StatementResult(_message.Message):
    __slots__ = ("columns", "rows", "affected", "output")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    AFFECTED_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedScalarFieldContainer[str]
    rows: _containers.RepeatedCompositeFieldContainer[Row]
    affected: int
    output: _containers.RepeatedScalarFieldContainer[str]
    def __init__(
        self,
        columns: _Optional[_Iterable[str]] = ...,
        rows: _Optional[_Iterable[_Union[Row, _Mapping]]] = ...,
        affected: _Optional[int] = ...,
        output: _Optional[_Iterable[str]] = ...,
    ) -> None: ...

class Error(_message.Message):
    __slots__ = ("sqlstate", "message", "retryable", "resource", "outcome", "native_code", "position")
    SQLSTATE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    RETRYABLE_FIELD_NUMBER: _ClassVar[int]
    RESOURCE_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    NATIVE_CODE_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    sqlstate: str
    message: str
    retryable: bool
    resource: str
    outcome: Outcome
    native_code: str
    position: int
    def __init__(
        self,
        sqlstate: _Optional[str] = ...,
        message: _Optional[str] = ...,
        retryable: bool = ...,
        resource: _Optional[str] = ...,
        outcome: _Optional[_Union[Outcome, str]] = ...,
        native_code: _Optional[str] = ...,
        position: _Optional[int] = ...,
    ) -> None: ...

class Xid(_message.Message):
    __slots__ = ("format_id", "gtrid", "bqual")
    FORMAT_ID_FIELD_NUMBER: _ClassVar[int]
    GTRID_FIELD_NUMBER: _ClassVar[int]
    BQUAL_FIELD_NUMBER: _ClassVar[int]
    format_id: int
    gtrid: bytes
    bqual: bytes
    def __init__(
        self, format_id: _Optional[int] = ..., gtrid: _Optional[bytes] = ..., bqual: _Optional[bytes] = ...
    ) -> None: ...

class Landmark(_message.Message):
    __slots__ = ("run", "position")
    RUN_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    run: int
    position: int
    def __init__(self, run: _Optional[int] = ..., position: _Optional[int] = ...) -> None: ...

class BackupRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class BackupResponse(_message.Message):
    __slots__ = ("left_out",)
    LEFT_OUT_FIELD_NUMBER: _ClassVar[int]
    left_out: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, left_out: _Optional[_Iterable[str]] = ...) -> None: ...

class Wait(_message.Message):
    __slots__ = ("id", "waiter", "blocker")
    ID_FIELD_NUMBER: _ClassVar[int]
    WAITER_FIELD_NUMBER: _ClassVar[int]
    BLOCKER_FIELD_NUMBER: _ClassVar[int]
    id: int
    waiter: Party
    blocker: Party
    def __init__(
        self,
        id: _Optional[int] = ...,
        waiter: _Optional[_Union[Party, _Mapping]] = ...,
        blocker: _Optional[_Union[Party, _Mapping]] = ...,
    ) -> None: ...

class Party(_message.Message):
    __slots__ = ("session", "began_at", "xid")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    BEGAN_AT_FIELD_NUMBER: _ClassVar[int]
    XID_FIELD_NUMBER: _ClassVar[int]
    session: int
    began_at: int
    xid: Xid
    def __init__(
        self, session: _Optional[int] = ..., began_at: _Optional[int] = ..., xid: _Optional[_Union[Xid, _Mapping]] = ...
    ) -> None: ...
