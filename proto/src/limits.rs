//! The limits on a request. A sender checks them too, since a request far beyond them ends its whole stream.

use crate::{Error, SqlState, v1};

/// The most that one frame, or one unary message, may hold.
pub const MESSAGE_BYTES_MAX: usize = 32 << 20;

pub const STATEMENT_BYTES_MAX: usize = 8 << 20;

/// As in PostgreSQL and MySQL.
pub const PARAMETERS_MAX: usize = 65_535;

pub const BATCH_STATEMENTS_MAX: usize = 50_000;
pub const BATCH_PARAMETERS_MAX: usize = 200_000;

pub fn exceeded(message: impl Into<String>) -> Error {
    Error::new(SqlState::LIMIT_EXCEEDED, message)
}

pub fn request_too_large() -> Error {
    exceeded(format!("the request is larger than {} MiB", MESSAGE_BYTES_MAX >> 20))
}

impl v1::Statement {
    fn parameter_count(&self) -> usize {
        self.parameters.len().max(self.parameter_names.len())
    }

    pub fn check_limits(&self) -> Result<(), Error> {
        if self.sql.len() > STATEMENT_BYTES_MAX {
            Err(exceeded(format!("the statement is longer than {} MiB", STATEMENT_BYTES_MAX >> 20)))
        } else if self.parameter_count() > PARAMETERS_MAX {
            Err(exceeded(format!("a statement may have {PARAMETERS_MAX} parameters")))
        } else {
            Ok(())
        }
    }
}

impl v1::BatchRequest {
    pub fn check_limits(&self) -> Result<(), Error> {
        let statements = self.statements.iter().filter_map(|it| it.statement.as_ref());
        if self.statements.len() > BATCH_STATEMENTS_MAX {
            Err(exceeded(format!("a batch may have {BATCH_STATEMENTS_MAX} statements")))
        } else if statements.map(v1::Statement::parameter_count).sum::<usize>() > BATCH_PARAMETERS_MAX {
            Err(exceeded(format!("a batch may have {BATCH_PARAMETERS_MAX} parameters in all")))
        } else {
            Ok(())
        }
    }
}
