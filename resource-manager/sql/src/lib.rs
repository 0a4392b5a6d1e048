//! SQL over the engine, in four steps.
//!
//! - `parse` turns text into a syntax tree, or into a [`Control`] statement for the session to carry out.
//! - `bind` resolves names and types against the `catalog`, and refuses every clause that it would not honour.
//! - `plan` chooses indexes and joins by their estimated cost.
//! - `execute` runs a plan in an engine transaction.
//!
//! DDL goes from `parse` to `schema` instead. All of them stand on `value`, `expr` and `functions`.
//!
//! `routines` is the procedural language above these, whose statements take the same four steps.
//!
//! [`Database`] is the way in. This crate is internal to unanim.

mod bind;
mod cache;
mod catalog;
mod control;
mod database;
mod describe;
mod execute;
mod expr;
mod functions;
mod invocation;
mod parse;
mod plan;
mod request;
mod routines;
mod schema;
mod show;
mod statement;
mod table_locks;
mod transaction;
mod value;

pub use control::{Control, Listing, Modes, Scope, Setting, TableLock, Xa};
pub use database::{Database, Statement};
pub use describe::isolation_name;
pub use execute::{Output, Sink};
pub use functions::like::matches as is_like;
pub use invocation::{Invocation, Patience};
pub use parse::is_procedural;
pub use plan::{Query, Use};
pub use schema::{SchemaChange, SessionState};
pub use table_locks::{Confinement, LockedTables};
pub use transaction::{SAVEPOINTS_MAX, TransactionState, no_savepoint, too_many_savepoints};
pub use unanim_engine::Isolation;
use unanim_proto::{Error, SqlState};

#[doc(hidden)]
pub mod for_fuzzing {
    pub use crate::parse::{Parsed, parse};
    pub use crate::routines::check_source;
    pub use crate::value::{key, row};
}

type Result<T> = std::result::Result<T, Error>;

fn unsupported(what: impl std::fmt::Display) -> Error {
    Error::new(SqlState::NOT_SUPPORTED, format!("{what} is not supported"))
}
