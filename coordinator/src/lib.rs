//! The transaction coordinator: two-phase commit with presumed abort.
//!
//! - `protocol` has the rules, as state machines that do no I/O.
//! - `driver` runs one transaction's machine, and `recovery` finishes the branches that no transaction owns.
//! - `deadlocks` watches the resources' waits, and `outcomes` finds out what became of a transaction.
//! - `receipts` checks what PostgreSQL and MySQL have committed against the log.
//! - `standing` notices a resource, or the log itself, that has gone back to an older state.
//! - `peers` works with the other coordinators, if the log is shared.
//! - They reach databases through [`Participant`], and durable storage through [`DecisionLog`].
//! - `server` maps gRPC calls onto the [`Coordinator`], and `console` shows it in a browser.
//!
//! `docs/protocol.md` explains the design. This crate is internal to unanim.

mod backup;
mod console;
mod coordinator;
mod deadlocks;
mod decisions;
mod driver;
mod heuristics;
mod ids;
mod metrics;
mod outcomes;
mod overdue;
mod participants;
mod peers;
mod protocol;
mod receipts;
mod recovery;
mod registry;
mod server;
mod standing;
mod status;

pub use coordinator::{Coordinator, Options};
pub use decisions::{
    Decision, DecisionLog, Ending, Entry, LocalLog, Medium, Mixed, OutcomeIndex, Recorded, Replayed, Retention, Roster,
    SledIndex, Standing, decided_in, describe, etcd,
};
pub use ids::{Lineage, ResourceName, TransactionId};
pub use participants::{NodeParticipant, Participant, connect};
pub use peers::Dial;
pub use protocol::{Protocol, Voter};
pub use server::Connection;

type Result<T> = std::result::Result<T, unanim_proto::Error>;
