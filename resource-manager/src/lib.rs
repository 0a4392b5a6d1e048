//! A node: a SQL database that is also an XA resource manager.
//!
//! `branches` holds the XA state table, `session` a client's own transactions and locks, and `service` maps gRPC calls
//! onto both. `ledger` remembers how branches ended, and `waits` shows coordinators who waits for whom. `access`
//! says which calls are an operator's. This crate is internal to unanim.

mod access;
mod backup;
mod branches;
mod grpc;
mod ledger;
mod metrics;
mod node;
mod service;
mod session;
mod stamps;
mod statement;
mod variables;
mod waits;
mod work;

pub use branches::describe;
pub use node::{Node, Options};
pub use service::Connection;
pub use unanim_engine::{DeadlockPolicy, Options as EngineOptions, Technique, check, restore};

type Result<T> = std::result::Result<T, unanim_proto::Error>;
