//! A transactional store of ordered bytes. It knows nothing of SQL or the network.
//!
//! Start with [`Engine`] and [`Transaction`]. Beneath them:
//!
//! - `locks` orders writers, and the readers of the locking levels, by strict two-phase locking.
//! - `versions` holds uncommitted changes and recent committed ones in memory, for the readers of snapshots.
//! - `store` holds the rest, in redb. `checkpoint` moves changes there while transactions go on.
//! - `record` is what the log holds, and `recovery` reads it back.
//! - `backup` copies all that while transactions go on, and `restore` brings it back.
//! - `state` ties these together under one mutex, which is never held across a wait or a disk access.
//!
//! `docs/engine.md` explains the design. This crate is internal to unanim.

mod backup;
mod changes;
mod checkpoint;
mod engine;
mod error;
mod keys;
mod locker;
mod locks;
mod options;
mod record;
mod recovery;
mod restore;
mod shared;
mod state;
mod store;
mod transaction;
mod versions;
mod window;

pub use backup::{Backup, check};
pub use engine::{Engine, Statistics, TransactionInfo};
pub use error::Error;
pub use keys::{KeyRange, Keys};
pub use locker::Locker;
pub use locks::{Edge, KeyMode, Lock, LockInfo, Mode, Object, Party, WaitEdge};
pub use options::{DeadlockPolicy, Isolation, Options, Technique, TransactionOptions, Wait};
pub use record::describe;
pub use recovery::Recovered;
pub use restore::restore;
pub use state::Phase;
pub use transaction::{Prepared, Purpose, ReadVoter, Row, Savepoint, Scan, Suspended, Transaction};

/// Names a table. A table needs no creating: one that was never written is empty.
pub type TableId = u64;

/// A table whose id has this bit may be written by a read-only transaction, and while the instance is locked.
pub const UNGUARDED: TableId = 1 << 63;

/// Names whatever holds locks: a transaction or a [`Locker`].
pub type OwnerId = u64;

/// Groups the owners that act for one client, so that its transactions do not wait for its own lockers.
pub type SessionId = u64;
