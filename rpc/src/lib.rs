//! Many calls over one long-lived gRPC stream, which is several times faster than a unary call each.
//!
//! A [`Link`] is the caller's end and a `Service` the server's. Frames carry the id of their call, so answers may
//! come in any order, and a call that waits for a lock holds up no other. Nor does a large result: it comes
//! in `Parts`, and only as fast as its caller takes them. The network enters through [`Connector`].
//!
//! `server` also has the port that both servers open: TLS, tokens, health, reflection and metrics.
//!
//! This crate is internal to unanim.

mod api;
mod connection;
mod grpc;
mod link;
mod links;
mod options;
#[cfg(feature = "server")]
mod server;

pub use api::{Api, Call, CoordinatorApi, NodeApi};
pub use connection::{Connection, Exchange, Step};
pub use grpc::{GrpcConnector, PEER_HEADER, PING_AFTER, PING_TIMEOUT};
pub use link::{CallError, Connector, Link};
pub use links::Links;
pub use options::ConnectOptions;
#[cfg(feature = "server")]
pub use server::*;
pub use unanim_proto::limits::MESSAGE_BYTES_MAX;

/// How many frames may wait to be sent in one direction before senders wait too.
const QUEUED_FRAMES_MAX: usize = 256;
