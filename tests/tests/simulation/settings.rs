//! What a seed picks before the run starts. Limits are far below the defaults, so that a short run meets them.

use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::Retention;
use unanim_resource_manager::{DeadlockPolicy, EngineOptions, Technique};
use unanim_tests::history::Mix;

#[derive(Debug, Clone)]
pub struct Settings {
    pub mix: Mix,
    pub clients: usize,
    /// Whether two coordinators share a log in etcd.
    pub is_shared: bool,
    pub coordinator: unanim_coordinator::Options,
    pub retention: Retention,
    /// What a node starts with each time is one of these.
    pub nodes: Vec<unanim_resource_manager::Options>,
    /// In milliseconds.
    pub network_latency_max: u64,
    pub disk_latency_max: u64,
    pub skew_max: Duration,
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

impl Settings {
    pub fn draw(rng: &mut Rng, is_shared: bool) -> Self {
        let millis = Duration::from_millis;
        let mut retention = Retention { segment_bytes: pick(rng, [512, 8 << 10]), ..Default::default() };
        match rng.u8(..6) {
            0 => retention.count = 40,
            1 => retention.age = millis(2_000),
            _ => {}
        }
        let mix = Mix {
            nodes: (1..=pick(rng, [2, 2, 3])).map(|number| format!("node{number}")).collect(),
            keys: pick(rng, [3, 6, 12, 40]),
            padding_max: pick(rng, [0, 500, 12_000]),
            pause_max: millis(pick(rng, [2, 20])),
            uses_idempotency_keys: false,
        };
        let coordinator = unanim_coordinator::Options {
            transaction_timeout: millis(pick(rng, [300, 3_000, 60_000])),
            transactions_max: pick(rng, [6, 10_000, 10_000]),
        };
        let mut settings = Self {
            mix,
            clients: rng.usize(2..=6),
            is_shared,
            coordinator,
            retention,
            nodes: (0..3).map(|_| draw_node(rng, retention)).collect(),
            network_latency_max: pick(rng, [0, 2, 6]),
            disk_latency_max: pick(rng, [1, 4, 20]),
            skew_max: millis(pick(rng, [0, 30, 5_000])),
        };
        settings.mix.uses_idempotency_keys = settings.keeps_outcomes();
        settings
    }

    /// Whether no outcome expires during a run.
    pub fn keeps_outcomes(&self) -> bool {
        let default = Retention::default();
        (self.retention.age, self.retention.count) == (default.age, default.count)
    }
}

fn draw_node(rng: &mut Rng, retention: Retention) -> unanim_resource_manager::Options {
    use DeadlockPolicy::{Detect, Timeout, WaitDie, WoundWait};
    let engine = EngineOptions {
        technique: pick(rng, [Technique::Combined, Technique::Combined, Technique::Deferred, Technique::Immediate]),
        deadlock: pick(rng, [Detect, Detect, Detect, WaitDie, WoundWait, Timeout]),
        memory_bytes: pick(rng, [64 << 10, 16 << 20]),
        version_age: Duration::from_millis(pick(rng, [100, 60_000])),
        checkpoint_bytes: pick(rng, [4 << 10, 32 << 10, 16 << 20]),
        segment_bytes: pick(rng, [1 << 10, 16 << 10]),
        transactions_max: pick(rng, [4, 10_000, 10_000, 10_000]),
    };
    unanim_resource_manager::Options {
        engine,
        lock_timeout: Duration::from_millis(pick(rng, [100, 1_000])),
        outcome_age: retention.age,
        outcome_count: retention.count,
        ..Default::default()
    }
}
