//! What the benchmarks share. `docs/performance.md` has their commands and their figures.

#![allow(dead_code, reason = "each benchmark uses a part of it")]

pub mod deadlock;

use std::process::{Child, Command, Stdio};

use unanim_tests::binary;

/// A run of `unanim bench` between the resources `east` and `west`.
pub struct Load(Child);

pub struct Figures(serde_json::Value);

impl Load {
    pub fn start(address: &str, flags: &str, seconds: u32, progress: Stdio) -> Self {
        let flags = format!("bench --addr {address} --from east --to west --json --seconds {seconds} {flags}");
        Self(Command::new(binary()).args(flags.split(' ')).stdout(Stdio::piped()).stderr(progress).spawn().unwrap())
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    pub fn finish(self) -> Figures {
        let output = self.0.wait_with_output().unwrap();
        assert!(output.status.success(), "the run or its audit failed: {}", String::from_utf8_lossy(&output.stderr));
        Figures(serde_json::from_slice(&output.stdout).unwrap())
    }
}

impl Figures {
    pub fn get(&self, name: &str) -> f64 {
        self.0[name].as_f64().unwrap()
    }
}

impl std::fmt::Display for Figures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [tps, p50, p99, failed] = ["tps", "p50_ms", "p99_ms", "failed"].map(|name| self.get(name));
        write!(f, "{tps:.0} a second, p50 {p50:.2} ms, p99 {p99:.2} ms, {failed} failed")
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
