//! The gRPC API of unanim: the code generated from the `unanim.v1` package, and checked forms of its values, XIDs and
//! errors.
//!
//! The .proto files are the supported interface. Rust applications use `unanim-client` rather than this crate.

mod error;
mod native;
mod sqlstate;
mod value;
mod xid;

pub use error::{Error, Outcome};
pub use sqlstate::SqlState;
pub use value::{Interval, Value};
pub use xid::Xid;

/// The generated messages, clients and servers.
pub mod v1 {
    tonic::include_proto!("unanim.v1");
}
