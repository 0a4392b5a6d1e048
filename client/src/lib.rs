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
//! When a commit fails, [`Error::outcome`] says whether it is rolled back for certain or unknown, and
//! [`Error::is_retryable`] whether running the transaction again may help. The client never does that by itself.

#![warn(missing_docs)]

mod client;
mod parameters;
mod resource;
mod rows;
mod stream;
mod transaction;

pub use client::Client;
pub use parameters::Parameters;
pub use resource::Resource;
pub use rows::{Column, FromValue, Row, Rows};
pub use stream::RowStream;
pub use transaction::{Isolation, Protocol, Transaction, TransactionOptions};
pub use unanim_proto::{Error, Interval, Outcome, SqlState, Value};
/// The crates whose types stand for NUMERIC, for dates and timestamps, and for UUID.
pub use {bigdecimal, chrono, uuid};

/// What the client's calls return.
pub type Result<T, E = Error> = std::result::Result<T, E>;
