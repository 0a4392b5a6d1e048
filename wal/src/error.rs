use std::io;
use std::sync::Arc;

use crate::Role;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: String, cause: Arc<io::Error> },

    #[error("{path} is damaged at offset {offset}: {problem}")]
    Damaged { path: String, offset: u64, problem: String },

    #[error("{path} is missing: {why}")]
    Missing { path: String, why: String },

    #[error("{path} has format version {found}, but this release reads only up to {supported}: use a newer unanim")]
    NewerFormat { path: String, found: u32, supported: u32 },

    #[error("data folder {path} is in use by another process")]
    InUse { path: String },

    #[error("data folder {path} belongs to a {found}, not to a {expected}")]
    WrongRole { path: String, found: Role, expected: Role },

    #[error("{path} {problem}")]
    Unfit { path: String, problem: String },

    #[error("the log is closed")]
    Closed,
}

impl Error {
    /// For `map_err`. The path is worked out only on failure.
    pub(crate) fn io(action: &'static str, path: impl FnOnce() -> String) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path(), cause: Arc::new(cause) }
    }
}
