//! A write-ahead log: segments of checksummed groups, each group written and synced in one step.
//!
//! [`Recovery::open`] checks a data folder and [`Recovery::replay`] reads it, which yields the [`Wal`]. Appending only
//! fills a buffer. Callers that wait in [`Wal::sync`] while a sync is under way all share the next one.
//!
//! A group is written only after all before it is synced, so a valid group proves that the bytes before it were once
//! whole. That is how an interrupted append, which is cut off, is told from damage, which is refused. A timer or a
//! clean stop seals the last group by writing an empty one after it.
//!
//! Each opening starts a run in the log's `history`, by which a restored copy is told from the original. The `archive`
//! keeps a copy of the log elsewhere, a [`Hold`] copies it for a backup, and [`LogFiles`] reads any of these.
//!
//! `docs/storage.md` has the byte layout. This crate is internal to unanim.

mod archive;
mod backup;
mod disk;
mod error;
mod files;
mod format;
mod history;
mod log;
mod recovery;
mod segments;

pub use backup::{Hold, LogCopy, Piece};
pub use disk::{Disk, File, OsDisk, offload, offload_each};
pub use error::Error;
pub use files::{Description, LogFiles, Summary};
pub use format::Role;
pub use history::Landmark;
pub use log::{Statistics, Wal};
pub use recovery::{Options, Recovery};

/// A position in the log: the number of records before it.
pub type Lsn = u64;
