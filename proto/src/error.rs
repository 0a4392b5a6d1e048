use std::collections::HashMap;
use std::fmt;

use tonic::Code;
use tonic_types::{ErrorDetails, StatusExt};

use crate::{SqlState, v1};

/// Messages quote users' text, and a unary call must fit its message in a header.
const MESSAGE_BYTES_MAX: usize = 1_000;

/// What became of a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// All of its changes took effect.
    Committed,
    /// None of its changes took effect, and none will.
    RolledBack,
    /// It may have committed. Running it again could apply it twice.
    Unknown,
    /// It has not been decided yet.
    Active,
    /// A branch ended against the decision, as when an operator forces it.
    Mixed,
}

impl Outcome {
    /// Reads the field of a message. A value from a later release is unknown.
    #[doc(hidden)]
    pub fn from_message(outcome: i32) -> Option<Self> {
        match v1::Outcome::try_from(outcome) {
            Ok(v1::Outcome::Unspecified) => None,
            Ok(v1::Outcome::Committed) => Some(Self::Committed),
            Ok(v1::Outcome::RolledBack) => Some(Self::RolledBack),
            Ok(v1::Outcome::Active) => Some(Self::Active),
            Ok(v1::Outcome::Mixed) => Some(Self::Mixed),
            Ok(v1::Outcome::Unknown) | Err(_) => Some(Self::Unknown),
        }
    }
}

impl From<Outcome> for v1::Outcome {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Committed => Self::Committed,
            Outcome::RolledBack => Self::RolledBack,
            Outcome::Unknown => Self::Unknown,
            Outcome::Active => Self::Active,
            Outcome::Mixed => Self::Mixed,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Committed => "committed",
            Self::RolledBack => "rolled_back",
            Self::Unknown => "unknown",
            Self::Active => "active",
            Self::Mixed => "mixed",
        })
    }
}

/// Why a call failed, and what the caller can do next.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error(Box<Details>);

/// Boxed, since every result and every future on the way has room for an error.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Details {
    sqlstate: SqlState,
    message: String,
    retryable: bool,
    resource: Option<String>,
    outcome: Option<Outcome>,
    native_code: Option<Box<str>>,
    position: Option<u32>,
}

impl Error {
    /// An error whose code decides whether it is retryable.
    pub fn new(sqlstate: SqlState, message: impl Into<String>) -> Self {
        let mut message = message.into();
        if message.len() > MESSAGE_BYTES_MAX {
            let end = (0..=MESSAGE_BYTES_MAX).rfind(|&end| message.is_char_boundary(end)).unwrap_or(0);
            message.replace_range(end.., "…");
        }
        let retryable = sqlstate.ends_transaction()
            || matches!(
                sqlstate,
                SqlState::LOCK_NOT_AVAILABLE | SqlState::UNREACHABLE | SqlState::TOO_MANY_CONNECTIONS
            );
        let outcome = (sqlstate == SqlState::OUTCOME_UNKNOWN).then_some(Outcome::Unknown);
        let (resource, native_code, position) = (None, None, None);
        Self(Box::new(Details { sqlstate, message, retryable, resource, outcome, native_code, position }))
    }

    /// The error's code.
    pub fn sqlstate(&self) -> SqlState {
        self.0.sqlstate
    }

    /// The cause, and the resource if there is one.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Whether running the whole transaction again may help. Never true if it may have committed.
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// The resource at which it happened.
    pub fn resource(&self) -> Option<&str> {
        self.0.resource.as_deref()
    }

    /// What became of the transaction, if the call was to commit it.
    pub fn outcome(&self) -> Option<Outcome> {
        self.0.outcome
    }

    /// If it came from PostgreSQL, the SQLSTATE that it had there, and if from MySQL or MariaDB, its number. If
    /// from a routine on a node, its `SQLCODE`.
    pub fn native_code(&self) -> Option<&str> {
        self.0.native_code.as_deref()
    }

    /// The character of the statement that it is about, counting from 1.
    pub fn position(&self) -> Option<u32> {
        self.0.position
    }

    #[doc(hidden)]
    pub fn with_position(mut self, position: Option<u32>) -> Self {
        self.0.position = position;
        self
    }

    #[doc(hidden)]
    pub fn with_native_code(mut self, code: impl ToString) -> Self {
        self.0.native_code = Some(code.to_string().into());
        self
    }

    #[doc(hidden)]
    pub fn retryable(mut self, retryable: bool) -> Self {
        self.0.retryable = retryable;
        self
    }

    /// Names the resource, in the message too.
    #[doc(hidden)]
    pub fn at(mut self, resource: &str) -> Self {
        (self.0.message, self.0.resource) = (format!("{resource}: {}", self.0.message), Some(resource.to_owned()));
        self
    }

    /// A new error that follows from this one, and is as retryable.
    #[doc(hidden)]
    pub fn leading_to(&self, sqlstate: SqlState, what: &str) -> Self {
        let mut error = Self::new(sqlstate, format!("{what}: {}", self.0.message));
        (error.0.resource, error.0.native_code) = (self.0.resource.clone(), self.0.native_code.clone());
        error.0.retryable = self.0.retryable && error.0.outcome.is_none();
        error
    }

    /// What the statements after this error get.
    #[doc(hidden)]
    pub fn rollback_only(&self) -> Self {
        if self.0.sqlstate == SqlState::ROLLBACK_ONLY {
            return self.clone();
        }
        self.leading_to(SqlState::ROLLBACK_ONLY, "an earlier statement failed, so the transaction can only roll back")
    }

    #[doc(hidden)]
    pub fn with_outcome(mut self, outcome: Outcome) -> Self {
        (self.0.outcome, self.0.retryable) = (Some(outcome), self.0.retryable && outcome == Outcome::RolledBack);
        self
    }

    #[doc(hidden)]
    pub fn rolled_back(self) -> Self {
        self.with_outcome(Outcome::RolledBack)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (SQLSTATE {})", self.0.message, self.0.sqlstate)
    }
}

impl std::error::Error for Error {}

impl From<Error> for v1::Error {
    fn from(Error(error): Error) -> Self {
        Self {
            sqlstate: error.sqlstate.to_string(),
            message: error.message,
            retryable: error.retryable,
            resource: error.resource.unwrap_or_default(),
            outcome: error.outcome.map_or(v1::Outcome::Unspecified, Into::into).into(),
            native_code: error.native_code.unwrap_or_default().into(),
            position: error.position.unwrap_or(0),
        }
    }
}

impl From<v1::Error> for Error {
    fn from(error: v1::Error) -> Self {
        Self(Box::new(Details {
            sqlstate: SqlState::parse(&error.sqlstate).unwrap_or(SqlState::PROTOCOL_VIOLATION),
            message: error.message,
            retryable: error.retryable,
            resource: Some(error.resource).filter(|name| !name.is_empty()),
            outcome: Outcome::from_message(error.outcome),
            native_code: Some(error.native_code.into_boxed_str()).filter(|code| !code.is_empty()),
            position: Some(error.position).filter(|&position| position > 0),
        }))
    }
}

impl From<Error> for tonic::Status {
    fn from(Error(error): Error) -> Self {
        let code = match error.sqlstate.as_str() {
            // Not UNAVAILABLE, which generic clients take as leave to repeat the call.
            "08007" => Code::Unknown,
            "08006" => Code::Unavailable,
            "28000" => Code::Unauthenticated,
            "42501" => Code::PermissionDenied,
            "0A000" => Code::Unimplemented,
            "40001" | "40P01" | "55P03" | "XA100" => Code::Aborted,
            "42P01" | "42704" | "25P01" | "XAE04" => Code::NotFound,
            "23505" | "42P07" | "XAE08" => Code::AlreadyExists,
            "53100" | "53300" | "54000" | "54001" => Code::ResourceExhausted,
            "57014" => Code::DeadlineExceeded,
            "58030" | "XX001" => Code::Internal,
            "08P01" | "XAE05" => Code::InvalidArgument,
            other if other.starts_with("22") || other.starts_with("42") => Code::InvalidArgument,
            _ => Code::FailedPrecondition,
        };
        let mut facts = HashMap::from([("retryable".to_owned(), error.retryable.to_string())]);
        facts.extend(error.resource.map(|resource| ("resource".to_owned(), resource)));
        facts.extend(error.outcome.map(|outcome| ("outcome".to_owned(), outcome.to_string())));
        facts.extend(error.native_code.map(|code| ("native_code".to_owned(), code.into())));
        facts.extend(error.position.map(|position| ("position".to_owned(), position.to_string())));
        let details = ErrorDetails::with_error_info(error.sqlstate.as_str(), "unanim", facts);
        Self::with_error_details(code, error.message, details)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_outcome_is_never_retryable() {
        let lost = Error::new(SqlState::UNREACHABLE, "connection lost").at("east");
        assert!(lost.is_retryable());
        let unknown = lost.leading_to(SqlState::OUTCOME_UNKNOWN, "no answer");
        assert!(!unknown.is_retryable());
        assert_eq!((unknown.outcome(), unknown.resource()), (Some(Outcome::Unknown), Some("east")));
        assert_eq!(Error::from(v1::Error::from(unknown.clone())), unknown);
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        let error = Error::new(SqlState::SYNTAX, "€".repeat(1_000));
        assert_eq!(error.message(), "€".repeat(333) + "…");
    }
}
