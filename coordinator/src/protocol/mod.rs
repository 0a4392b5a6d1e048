//! The rules of commit, recovery and deadlocks. Nothing here waits, reads a clock or touches a socket.

mod commit;
mod deadlock;
mod recovery;
mod statements;
#[cfg(test)]
mod tests;

pub use self::commit::{Effect, Input, Protocol, Success, Transaction, Vote, Voter};
pub use self::deadlock::{Edge, Party, Who, cycles};
pub use self::recovery::{Finding, Resolution, resolve};
pub use self::statements::{Admitted, PhaseTwo, Progress};
