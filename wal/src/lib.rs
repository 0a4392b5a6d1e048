//! A write-ahead log: segments of checksummed groups, each group written and synced in one step.
//!
//! [`Recovery::open`] checks a data folder and [`Recovery::replay`] reads it, which yields the [`Wal`]. Appending only
//! fills a buffer. Callers that wait in [`Wal::sync`] while a sync is under way all share the next one.
//!
//! A group is written only after all before it is synced, so a valid group proves that the bytes before it were once
//! whole. That is how an interrupted append, which is cut off, is told from damage, which is refused. A timer or a
//! clean stop seals the last group by writing an empty one after it.
//!
//! `docs/storage.md` has the byte layout. This crate is internal to unanim.

mod disk;
mod error;
mod format;
mod log;
mod recovery;
mod segments;

pub use disk::{Disk, File, OsDisk, offload};
pub use error::Error;
pub use format::Role;
pub use log::Wal;
pub use recovery::{Options, Recovery};

/// A position in the log: the number of records before it.
pub type Lsn = u64;
