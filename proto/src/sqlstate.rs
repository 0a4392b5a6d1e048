use std::fmt;

/// A five-character error code: PostgreSQL's, and MySQL's for XA.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SqlState([u8; 5]);

macro_rules! codes {
    ($($name:ident = $code:literal, $meaning:literal;)*) => {
        impl SqlState {
            $(#[doc = $meaning] pub const $name: Self = Self(*$code);)*
        }
    };
}

codes! {
    UNREACHABLE = b"08006", "A server cannot be reached, or the connection to it was lost.";
    OUTCOME_UNKNOWN = b"08007", "The work may or may not have committed.";
    PROTOCOL_VIOLATION = b"08P01", "A message makes no sense.";
    NOT_SUPPORTED = b"0A000", "The feature is not supported.";
    CASE_NOT_FOUND = b"20000", "No arm of a CASE statement applies, and it has no ELSE.";
    CARDINALITY = b"21000", "A subquery has more than one row, or a statement would change a row twice.";
    TEXT_TOO_LONG = b"22001", "Text is longer than its type allows.";
    OUT_OF_RANGE = b"22003", "A number does not fit its type.";
    NULL_NOT_ALLOWED = b"22004", "A NULL was read into a type that cannot hold one.";
    INVALID_DATE = b"22007", "Text cannot be read as a date, a timestamp or an interval.";
    DATE_OUT_OF_RANGE = b"22008", "A date or a time is out of range.";
    SEQUENCE_EXHAUSTED = b"2200H", "A sequence has reached its limit.";
    NEGATIVE_LENGTH = b"22011", "A substring's length is negative.";
    DIVISION_BY_ZERO = b"22012", "Division by zero.";
    INVALID_LOGARITHM = b"2201E", "A logarithm is undefined.";
    INVALID_POWER = b"2201F", "A power or a root is undefined.";
    INVALID_LIMIT = b"2201W", "LIMIT is negative.";
    INVALID_OFFSET = b"2201X", "OFFSET is negative.";
    INVALID_SUBSCRIPT = b"2202E", "A subscript is outside its collection.";
    INVALID_ENCODING = b"22021", "Text is not valid UTF-8.";
    INVALID_ARGUMENT = b"22023", "An argument or a setting has an invalid value.";
    INVALID_ESCAPE = b"22025", "The escape of a LIKE pattern is invalid.";
    INVALID_TEXT = b"22P02", "Text cannot be read as the type that is needed.";
    NOT_NULL_VIOLATION = b"23502", "A NOT NULL constraint is violated.";
    FOREIGN_KEY_VIOLATION = b"23503", "A foreign key is violated.";
    UNIQUE_VIOLATION = b"23505", "A key exists already.";
    CHECK_VIOLATION = b"23514", "A CHECK constraint is violated.";
    INVALID_CURSOR = b"24000", "A cursor is not open, or is open already, or has no current row.";
    TRANSACTION_ACTIVE = b"25001", "The statement cannot run while a transaction is open.";
    READ_ONLY = b"25006", "A write in a read-only transaction.";
    NO_TRANSACTION = b"25P01", "The transaction is not open.";
    ROLLBACK_ONLY = b"25P02", "The transaction can only roll back.";
    CHANGED_BY_TRIGGER = b"27000", "A trigger or a function writes what its own statement is working on.";
    NOT_AUTHENTICATED = b"28000", "The token is missing or wrong, or a database refused the name or the password.";
    DEPENDED_ON = b"2BP01", "Another object depends on the one to be dropped.";
    WOULD_END_BRANCH = b"2D000", "The statement would end a branch of a global transaction, or end a transaction from a trigger.";
    NO_RETURN = b"2F005", "A function has ended without RETURN.";
    NO_SAVEPOINT = b"3B001", "No such savepoint.";
    SERIALIZATION_FAILURE = b"40001", "The transaction cannot go on at its isolation level.";
    DEADLOCK = b"40P01", "The transaction lost a deadlock.";
    NOT_ALLOWED = b"42501", "Only an operator or the originator of the transaction may, or a database does not allow that.";
    SYNTAX = b"42601", "A syntax error.";
    DUPLICATE_COLUMN = b"42701", "A column is named twice.";
    AMBIGUOUS_COLUMN = b"42702", "A name could mean several columns.";
    UNDEFINED_COLUMN = b"42703", "No such column.";
    UNDEFINED_OBJECT = b"42704", "No such resource, variable, session, index or constraint.";
    DUPLICATE_OBJECT = b"42710", "A constraint of that name exists already.";
    DUPLICATE_ALIAS = b"42712", "A table is named twice.";
    GROUPING = b"42803", "An aggregate, or a column beside one, is out of place.";
    TYPE_MISMATCH = b"42804", "A value has the wrong type.";
    WRONG_OBJECT = b"42809", "A table, a view or a sequence is named where another kind is needed.";
    INVALID_FOREIGN_KEY = b"42830", "A foreign key does not refer to a unique key.";
    CANNOT_CAST = b"42846", "There is no cast between two types.";
    UNDEFINED_OPERATOR = b"42883", "No operator or function takes these types.";
    GENERATED_ALWAYS = b"428C9", "A value is given for a column that is always generated.";
    UNDEFINED_TABLE = b"42P01", "No such table.";
    UNDEFINED_PARAMETER = b"42P02", "The parameters do not match the statement.";
    DUPLICATE_TABLE = b"42P07", "A table, a view, a sequence or an index of that name exists already.";
    INVALID_REFERENCE = b"42P10", "A position, a list of columns or a sort key matches nothing.";
    INVALID_TABLE = b"42P16", "A table's definition is invalid.";
    INVALID_RECURSION = b"42P19", "A recursive query has the wrong form.";
    DISK_FULL = b"53100", "The disk is full.";
    TOO_MANY_CONNECTIONS = b"53300", "No connection to a database is free.";
    LIMIT_EXCEEDED = b"54000", "Past a limit.";
    TOO_COMPLEX = b"54001", "Nested too deeply.";
    WRONG_STATE = b"55000", "Something is not in the state that the call needs.";
    LOCK_NOT_AVAILABLE = b"55P03", "A lock is not available, or the wait for it timed out.";
    CANCELLED = b"57014", "Timed out or cancelled.";
    IO_ERROR = b"58030", "A server's disk failed.";
    RAISED = b"P0001", "A routine has raised an exception of its own.";
    NO_ROW = b"P0002", "One row was expected, and there is none.";
    TOO_MANY_ROWS = b"P0003", "One row was expected, and there are more.";
    XA_RETRY = b"XA004", "XA_RETRY: the branch cannot commit as asked, and stays as it was.";
    XA_MIXED = b"XA005", "XA_HEURMIX: a branch ended against the decision.";
    XA_FORCED_ROLLBACK = b"XA006", "XA_HEURRB: an operator has rolled the branch back.";
    XA_FORCED_COMMIT = b"XA007", "XA_HEURCOM: an operator has committed the branch.";
    XA_ROLLED_BACK = b"XA100", "XA_RBROLLBACK: the branch is rolled back.";
    XA_UNKNOWN_XID = b"XAE04", "XAER_NOTA: no such branch.";
    XA_INVALID = b"XAE05", "XAER_INVAL: a bad argument.";
    XA_WRONG_STATE = b"XAE07", "XAER_PROTO: the branch is in the wrong state for the call.";
    XA_DUPLICATE_XID = b"XAE08", "XAER_DUPID: the XID is in use.";
    XA_OUTSIDE = b"XAE09", "XAER_OUTSIDE: a local transaction is open.";
    DATA_CORRUPTED = b"XX001", "Stored data cannot be read.";
}

impl SqlState {
    /// `None` unless `code` is five ASCII letters or digits.
    pub fn parse(code: &str) -> Option<Self> {
        let code: [u8; 5] = code.as_bytes().try_into().ok()?;
        code.iter().all(u8::is_ascii_alphanumeric).then_some(Self(code))
    }

    /// The code, such as `"40P01"`.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).expect("a code is ASCII")
    }

    /// Whether the node has rolled back the whole transaction, not just the statement.
    pub fn ends_transaction(self) -> bool {
        matches!(self, Self::SERIALIZATION_FAILURE | Self::DEADLOCK)
    }
}

impl fmt::Display for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq<&str> for SqlState {
    fn eq(&self, code: &&str) -> bool {
        self.as_str() == *code
    }
}
