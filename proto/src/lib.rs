//! The gRPC API of unanim: the code generated from the `unanim.v1` package, and checked forms of its values, XIDs and
//! errors.
//!
//! The .proto files are the supported interface. Rust applications use `unanim-client` rather than this crate.

mod codec;
mod error;
#[doc(hidden)]
pub mod limits;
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

    /// The package as an encoded `FileDescriptorSet`, for reflection.
    #[cfg(feature = "server")]
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors"));
}
