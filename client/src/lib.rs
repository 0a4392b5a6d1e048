//! The Rust client of unanim: one transaction over several databases, which commits on all of them or on none.
//!
//! ```no_run
//! # async fn example() -> Result<(), unanim_client::Error> {
//! use unanim_client::Client;
//!
//! let client = Client::connect("http://127.0.0.1:7400").await?;
//! client.transact(async |tx| {
//!     tx.on("east").execute("UPDATE accounts SET balance = balance - $1 WHERE id = $2", (10, 1)).await?;
//!     tx.on("west").execute("UPDATE accounts SET balance = balance + $1 WHERE id = $2", (10, 7)).await?;
//!     Ok(())
//! }).await?;
//!
//! let row = client.on("west").query_one("SELECT balance FROM accounts WHERE id = $1", (7,)).await?;
//! let balance: i64 = row.get("balance")?;
//! # Ok(()) }
//! ```
//!
//! [`Client::transact`] runs the closure again after an error that a retry may mend, such as a lost deadlock. If the
//! answer to a commit is lost, the client asks what became of it. It never runs work twice on a guess: where the
//! outcome cannot be learned, the error's [`Error::outcome`] is unknown.
//!
//! - [`Client::transact_once`] takes an idempotency key, so that a repeated request does not commit twice.
//! - [`Client::batch`] sends a whole transaction in one request.
//! - [`propagation`] lets other services work in a transaction.
//! - [`enlist`] lets a connection of your own driver or ORM take part.

#![warn(missing_docs)]

mod batch;
mod carried;
mod client;
pub mod enlist;
mod options;
mod outcome;
mod parameters;
pub mod propagation;
mod resource;
mod retry;
mod rows;
mod statements;
mod stream;
mod transaction;

pub use batch::Batch;
pub use client::Client;
pub use options::{Isolation, TransactionOptions};
pub use outcome::{Committed, Once, Protocol};
pub use parameters::Parameters;
pub use propagation::Joined;
pub use resource::Resource;
pub use rows::{Column, FromValue, Row, Rows};
pub use stream::RowStream;
pub use transaction::Transaction;
pub use unanim_proto::{Error, Interval, Outcome, SqlState, Value};
pub use unanim_rpc::ConnectOptions;
/// The crates whose types stand for NUMERIC, for dates and timestamps, for JSON and for UUID.
pub use {bigdecimal, chrono, serde_json, uuid};

/// What the client's calls return.
pub type Result<T, E = Error> = std::result::Result<T, E>;
