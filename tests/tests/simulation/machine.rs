//! A machine: a disk, a clock, and at most one process.
//!
//! Each process has a Tokio runtime of its own, on a paused clock, which runs only when it is given a turn. So to kill
//! the process is to drop the runtime, and to pause it is to give it no turns.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{Instant, advance, sleep_until};
use tokio_util::sync::CancellationToken;
use unanim_proto::Error;
use unanim_tests::sim::{SimDisk, SimHost, stop_after_a_panic};

pub struct Machine {
    pub disk: SimDisk,
    pub is_paused: bool,
    pub has_gone_back_in_time: bool,
    /// How far its wall clock is ahead.
    skew: Duration,
    rng: Rng,
    process: Option<Process>,
}

struct Process {
    runtime: Runtime,
    /// What its clock says at the start of the simulation.
    epoch: Instant,
    /// How far it has been run.
    reached: Duration,
    main: JoinHandle<Result<(), Error>>,
    host: Arc<SimHost>,
    stop: CancellationToken,
}

/// What a process is started with.
pub struct Environment {
    pub disk: SimDisk,
    pub host: Arc<SimHost>,
    /// Asks for a clean stop.
    pub stop: CancellationToken,
}

impl Machine {
    pub fn new(rng: &mut Rng, skew: Duration) -> Self {
        Self {
            disk: SimDisk::new(rng),
            is_paused: false,
            has_gone_back_in_time: false,
            skew,
            rng: rng.fork(),
            process: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    pub fn start<F>(&mut self, now: Duration, main: impl FnOnce(Environment) -> F)
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        assert!(!self.is_up());
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let epoch = runtime.block_on(async {
            let epoch = Instant::now();
            advance(now).await;
            epoch
        });
        let (host, stop) =
            (runtime.block_on(async { SimHost::ahead_by(now + self.skew, &mut self.rng) }), CancellationToken::new());
        let main = runtime.spawn(main(Environment { disk: self.disk.clone(), host: host.clone(), stop: stop.clone() }));
        self.process = Some(Process { runtime, epoch, reached: now, main, host, stop });
    }

    /// Gives the process the turn from `from` to `to`. Returns its result if it has ended by itself.
    pub fn run(&mut self, from: Duration, to: Duration) -> Option<Result<(), Error>> {
        let process = self.process.as_mut().filter(|_| !self.is_paused)?;
        let (missed, end) = (from - process.reached, process.epoch + to);
        process.runtime.block_on(async {
            if !missed.is_zero() {
                advance(missed).await;
            }
            sleep_until(end).await;
        });
        process.reached = to;
        stop_after_a_panic();
        process.main.is_finished().then(|| (&mut process.main).now_or_never().unwrap().unwrap())
    }

    pub fn ask_to_stop(&self) {
        self.process.iter().for_each(|process| process.stop.cancel());
    }

    /// The disk goes first, so that nothing is written as the process is dropped.
    pub fn kill(&mut self) {
        self.disk = self.disk.kill();
        (self.process, self.is_paused) = (None, false);
    }

    pub fn cut_power(&mut self) {
        self.disk = self.disk.power_cut();
        (self.process, self.is_paused) = (None, false);
    }

    pub fn set_skew(&mut self, skew: Duration) {
        self.process.iter().for_each(|process| process.host.jump(self.skew, skew));
        self.has_gone_back_in_time |= skew < self.skew;
        self.skew = skew;
    }
}
