//! A server's end: its port, who may use it, and the streams on it.

mod access;
mod guard;
mod local;
mod metrics;
mod parts;
mod port;
mod stream;
mod tls;
pub mod trace;

pub use access::{Access, Caller, Role};
pub use local::LocalConnector;
pub use metrics::Metrics;
pub use parts::Parts;
pub use port::{DRAIN_TIMEOUT, Port, SERVER_PING_TIMEOUT, Site, listen};
pub use stream::{Answer, Reply, Responses, Service, serve, unary};
pub use tls::Tls;
