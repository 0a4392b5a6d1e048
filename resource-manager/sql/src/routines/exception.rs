//! Exceptions. A handler knows one by Oracle's number for it, and a client by its SQLSTATE.

use std::sync::{Arc, OnceLock};

use unanim_proto::{Error, SqlState};

use crate::execute::Failure;

pub const NO_DATA_FOUND: i32 = 100;
pub const TOO_MANY_ROWS: i32 = -1422;
pub const VALUE_ERROR: i32 = -6502;
pub const INVALID_CURSOR: i32 = -1001;
pub const CURSOR_ALREADY_OPEN: i32 = -6511;
pub const CASE_NOT_FOUND: i32 = -6592;
pub const COLLECTION_IS_NULL: i32 = -6531;
pub const SUBSCRIPT_OUTSIDE_LIMIT: i32 = -6532;
pub const SUBSCRIPT_BEYOND_COUNT: i32 = -6533;
pub const ROWTYPE_MISMATCH: i32 = -6504;
pub const FETCH_OUT_OF_SEQUENCE: i32 = -1002;
pub const BULK_ERRORS: i32 = -24381;
const USER_DEFINED: i32 = 1;
/// Oracle's number for an error of SQL that is not told apart.
const OTHER: i32 = -900;

/// A number, its name if it has one, its SQLSTATE and what it means. An error gets the first with its SQLSTATE.
const KNOWN: &[(i32, &str, SqlState, &str)] = &[
    (NO_DATA_FOUND, "no_data_found", SqlState::NO_ROW, "no data found"),
    (TOO_MANY_ROWS, "too_many_rows", SqlState::TOO_MANY_ROWS, "more than one row was found"),
    (VALUE_ERROR, "value_error", SqlState::INVALID_ARGUMENT, "a value is invalid, or does not fit"),
    (-1476, "zero_divide", SqlState::DIVISION_BY_ZERO, "division by zero"),
    (-1, "dup_val_on_index", SqlState::UNIQUE_VIOLATION, "a key exists already"),
    (-1722, "invalid_number", SqlState::INVALID_TEXT, "text is no number"),
    (INVALID_CURSOR, "invalid_cursor", SqlState::INVALID_CURSOR, "the cursor is not open"),
    (CURSOR_ALREADY_OPEN, "cursor_already_open", SqlState::INVALID_CURSOR, "the cursor is open already"),
    (CASE_NOT_FOUND, "case_not_found", SqlState::CASE_NOT_FOUND, "no arm of CASE applies"),
    (COLLECTION_IS_NULL, "collection_is_null", SqlState::NULL_NOT_ALLOWED, "the collection is NULL"),
    (SUBSCRIPT_OUTSIDE_LIMIT, "subscript_outside_limit", SqlState::INVALID_SUBSCRIPT, "a subscript is out of limits"),
    (SUBSCRIPT_BEYOND_COUNT, "subscript_beyond_count", SqlState::INVALID_SUBSCRIPT, "a subscript is too large"),
    (-6500, "storage_error", SqlState::LIMIT_EXCEEDED, "past a limit"),
    (-932, "", SqlState::TYPE_MISMATCH, "a value has the wrong type"),
    (ROWTYPE_MISMATCH, "rowtype_mismatch", SqlState::TYPE_MISMATCH, "a row does not suit its variables"),
    (FETCH_OUT_OF_SEQUENCE, "", SqlState::INVALID_CURSOR, "the cursor's transaction has ended"),
    (BULK_ERRORS, "", SqlState::RAISED, "some statements of FORALL failed"),
    (-36, "", SqlState::TOO_COMPLEX, "nested too deeply"),
    (-54, "", SqlState::LOCK_NOT_AVAILABLE, "a lock is not available"),
    (-60, "", SqlState::DEADLOCK, "a deadlock"),
    (-904, "", SqlState::UNDEFINED_COLUMN, "no such column"),
    (-942, "", SqlState::UNDEFINED_TABLE, "no such table"),
    (-955, "", SqlState::DUPLICATE_TABLE, "the name is taken"),
    (-1086, "", SqlState::NO_SAVEPOINT, "no such savepoint"),
    (-1400, "", SqlState::NOT_NULL_VIOLATION, "a column cannot be NULL"),
    (-1427, "", SqlState::CARDINALITY, "a subquery has more than one row"),
    (-1438, "", SqlState::OUT_OF_RANGE, "a number does not fit"),
    (-1456, "", SqlState::READ_ONLY, "the transaction is read-only"),
    (-2290, "", SqlState::CHECK_VIOLATION, "a check is violated"),
    (-2291, "", SqlState::FOREIGN_KEY_VIOLATION, "a parent key does not exist"),
    (CHILD_FOUND, "", SqlState::FOREIGN_KEY_VIOLATION, "a key is still referred to"),
    (-4091, "", SqlState::CHANGED_BY_TRIGGER, "a trigger has changed its statement's row"),
    (-4092, "", SqlState::WOULD_END_BRANCH, "the transaction cannot be ended here"),
    (-6503, "", SqlState::NO_RETURN, "a function has ended without RETURN"),
    (-8177, "", SqlState::SERIALIZATION_FAILURE, "the transaction cannot be serialized"),
    (-12899, "", SqlState::TEXT_TOO_LONG, "text is too long"),
];
pub const CHILD_FOUND: i32 = -2292;

/// What the name of an exception stands for.
#[derive(Debug, Clone, PartialEq)]
pub enum Exception {
    /// One that is predefined, or tied to a number by `PRAGMA EXCEPTION_INIT`.
    Numbered(i32),
    /// Its name, and what tells its declaration from any other: the unit and the count of those before it.
    Declared(Arc<str>, (u64, usize)),
}

pub struct Raised {
    pub error: Error,
    pub exception: Exception,
    /// The routine and the line where it started.
    pub origin: OnceLock<String>,
}

fn known(code: i32) -> Option<&'static (i32, &'static str, SqlState, &'static str)> {
    KNOWN.iter().find(|(it, ..)| *it == code)
}

/// `SQLERRM(code)`.
pub fn meaning(code: i32) -> String {
    known(code).map_or_else(|| format!("error {code}"), |(.., meaning)| (*meaning).to_owned())
}

pub fn fault(code: i32, message: impl Into<String>) -> Failure {
    let sqlstate = known(code).map_or(SqlState::RAISED, |(_, _, sqlstate, _)| *sqlstate);
    // One that a routine raises by hand has not ended the transaction, whatever its number.
    Failure::Raised(Raised::new(Error::new(sqlstate, message).retryable(false), Exception::Numbered(code)))
}

impl Exception {
    pub fn predefined(name: &str) -> Option<Self> {
        KNOWN.iter().find(|(_, it, ..)| *it == name && !name.is_empty()).map(|(code, ..)| Self::Numbered(*code))
    }

    pub fn numbered(code: i32) -> Self {
        // Oracle has two numbers for it.
        Self::Numbered(if code == -1403 { NO_DATA_FOUND } else { code })
    }

    pub fn raise(&self) -> Failure {
        match self {
            Self::Numbered(code) => fault(*code, meaning(*code)),
            Self::Declared(name, _) => {
                Failure::Raised(Raised::new(Error::new(SqlState::RAISED, format!("exception {name:?}")), self.clone()))
            }
        }
    }
}

impl Raised {
    pub fn new(error: Error, exception: Exception) -> Arc<Self> {
        Arc::new(Self { error, exception, origin: OnceLock::new() })
    }

    /// As in Oracle, a bad value is VALUE_ERROR only outside SQL.
    pub fn from_error(error: Error, is_in_sql: bool) -> Arc<Self> {
        let sqlstate = error.sqlstate();
        let code = match KNOWN.iter().find(|(_, _, it, _)| *it == sqlstate) {
            _ if sqlstate == SqlState::DIVISION_BY_ZERO => -1476,
            _ if !is_in_sql && sqlstate.as_str().starts_with("22") => VALUE_ERROR,
            Some((code, ..)) => *code,
            None => OTHER,
        };
        Self::new(error, Exception::Numbered(code))
    }

    pub fn code(&self) -> i32 {
        if let Exception::Numbered(code) = self.exception { code } else { USER_DEFINED }
    }

    /// Whether the statement is over, whatever handlers there are.
    pub fn is_final(&self) -> bool {
        matches!(self.error.sqlstate(), SqlState::CANCELLED | SqlState::OUTCOME_UNKNOWN | SqlState::IO_ERROR)
    }

    /// For the client, once no handler has taken it.
    pub fn report(&self) -> Error {
        let Some(origin) = self.origin.get() else { return self.error.clone() };
        let Self { error, .. } = self;
        let number = if error.sqlstate() == SqlState::RAISED && self.code() < 0 {
            format!("error {}, ", self.code())
        } else {
            String::new()
        };
        let reported = Error::new(error.sqlstate(), format!("{} ({number}{origin})", error.message()));
        reported.retryable(error.is_retryable()).with_native_code(self.code())
    }
}
