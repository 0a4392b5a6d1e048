//! Many calls over one long-lived gRPC stream, which is several times faster than a unary call each.
//!
//! A [`Link`] is the caller's end and a [`Service`] the server's. Frames carry the id of their call, so answers may
//! come in any order, and a call that waits for a lock holds up no other. Nor does a large result: it comes
//! in [`Parts`], and only as fast as its caller takes them. The network enters through [`Connector`].
//!
//! This crate is internal to unanim.

mod api;
mod connection;
mod grpc;
mod link;
mod parts;
mod serve;

pub use api::{Api, Call, CoordinatorApi, NodeApi};
pub use connection::{Connection, Exchange, Step};
pub use grpc::{DRAIN_TIMEOUT, GrpcConnector, PING_AFTER, PING_TIMEOUT, SERVER_PING_TIMEOUT, listen};
pub use link::{CallError, Connector, Link};
pub use parts::Parts;
pub use serve::{Answer, Reply, Responses, Service, serve, unary};

/// The most that one frame, or one unary message, may hold.
pub const MESSAGE_BYTES_MAX: usize = 32 << 20;

/// How many frames may wait to be sent in one direction before senders wait too.
const QUEUED_FRAMES_MAX: usize = 256;
