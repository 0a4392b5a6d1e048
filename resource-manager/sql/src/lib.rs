//! SQL over the engine, in three steps.
//!
//! - `parse` turns text into a syntax tree, or into a [`Control`] statement for the session to carry out.
//! - `plan` resolves names and types against the `catalog`, and refuses every clause that it would not honour.
//! - `execute` runs a plan in an engine transaction.
//!
//! [`Database`] is the way in. This crate is internal to unanim.

mod catalog;
mod control;
mod database;
mod describe;
mod encoding;
mod execute;
mod expr;
mod parse;
mod plan;
mod schema;
mod types;

pub use control::{Control, Modes, Scope, Setting, TableLock, Xa};
pub use database::{Database, Patience, Statement};
pub use describe::isolation_name;
pub use execute::Output;
pub use plan::{Query, TableUse};
pub use schema::SchemaChange;
pub use unanim_engine::Isolation;
use unanim_proto::{Error, SqlState};

type Result<T> = std::result::Result<T, Error>;

fn unsupported(what: impl std::fmt::Display) -> Error {
    Error::new(SqlState::NOT_SUPPORTED, format!("{what} is not supported"))
}
