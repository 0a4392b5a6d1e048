//! What the tests stand on: real processes in [`Bed`] and [`Database`], a [`Relay`] and a [`Wire`] that hold messages
//! between them, in [`sim`] a disk that loses what was not synced, and in [`history`] a workload with its checker.

mod bed;
mod build;
mod database;
mod direct;
mod etcd;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
pub mod history;
mod relay;
pub mod scenario;
mod shell;
pub mod sim;
mod wire;

use std::time::{Duration, Instant};

pub use bed::{Bed, Cluster, Server, own_address};
pub use build::{binary, static_binary};
pub use database::{Database, Kind, is_mysql};
pub use direct::{Direct, runtime};
pub use etcd::Etcd;
pub use relay::{Point, Relay};
pub use shell::Shell;
pub use wire::{Fault, Trap, Wire};

/// For anything that should be quick. It only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Asks until there is an answer, and panics if there is none in time.
pub fn within<T>(limit: Duration, what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + limit;
    loop {
        let asked = Instant::now();
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "waited {limit:?} in vain for {what}");
        // A question that starts a process would otherwise keep a core to itself.
        let pause = (asked.elapsed() * 2).clamp(Duration::from_millis(5), Duration::from_millis(200));
        std::thread::sleep(pause.min(deadline.saturating_duration_since(Instant::now())));
    }
}
