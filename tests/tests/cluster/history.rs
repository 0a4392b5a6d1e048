//! The list-append workload on real processes, which are killed, stopped and frozen.

use std::time::Duration;

use rustix::process::Signal;
use unanim_tests::history::Trial;
use unanim_tests::{Bed, Cluster};

#[test]
fn what_the_clients_saw_fits_the_promises() {
    let bed = Bed::default();
    let Cluster { coordinator, east, west } = bed.cluster(&["--memory=64KiB", "--lock-timeout=1s"], &[]);
    let trial = Trial::start(&coordinator.address, &["east", "west"]);
    let mut servers = [coordinator, east, west];
    for signal in [Signal::KILL, Signal::STOP, Signal::TERM, Signal::KILL] {
        for server in &mut servers {
            server.signal(signal);
            std::thread::sleep(Duration::from_millis(fastrand::u64(..300)));
            if signal == Signal::STOP {
                server.signal(Signal::CONT);
            } else {
                server.wait();
                server.start();
            }
            trial.await_progress();
        }
    }
    trial.await_resolution();
    trial.audit();
}
