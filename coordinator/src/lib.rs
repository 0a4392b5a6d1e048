//! The transaction coordinator: two-phase commit with presumed abort.
//!
//! - `protocol` has the rules, as state machines that do no I/O.
//! - `driver` runs one transaction's machine, and `recovery` finishes the branches that no transaction owns.
//! - They reach databases through [`Participant`], and durable storage through [`DecisionLog`].
//! - `server` maps gRPC calls onto the [`Coordinator`].
//!
//! `docs/protocol.md` explains the design. This crate is internal to unanim.

mod coordinator;
mod decisions;
mod driver;
mod ids;
mod overdue;
mod participants;
mod protocol;
mod recovery;
mod server;
mod status;

pub use coordinator::{Coordinator, Options};
pub use decisions::{Commit, Decision, DecisionLog, LocalLog, OutcomeIndex, Replayed, Retention, SledIndex};
pub use ids::{ResourceName, TransactionId};
pub use participants::{NodeParticipant, Participant, connect};
pub use protocol::Voter;
pub use server::Connection;

type Result<T> = std::result::Result<T, unanim_proto::Error>;
