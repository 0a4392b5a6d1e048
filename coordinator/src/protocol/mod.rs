//! The rules of commit and recovery. Nothing here waits, reads a clock or touches a socket.

mod commit;
mod recovery;
#[cfg(test)]
mod tests;

pub use self::commit::{Effect, Input, Protocol, Transaction, Vote, Voter};
pub use self::recovery::{Finding, Resolution, resolve};
