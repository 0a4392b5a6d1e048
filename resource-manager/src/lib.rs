//! A node: a SQL database that is also an XA resource manager.
//!
//! `branches` holds the XA state table, `session` a client's own transactions and locks, and `service` maps gRPC calls
//! onto both. This crate is internal to unanim.

mod branches;
mod grpc;
mod node;
mod service;
mod session;
mod variables;
mod work;

pub use node::{Node, Options};
pub use service::Connection;
pub use unanim_engine::{DeadlockPolicy, Options as EngineOptions, Technique};

type Result<T> = std::result::Result<T, unanim_proto::Error>;
