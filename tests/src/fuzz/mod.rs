//! What must hold of our own parsers for any input. libFuzzer drives these from `fuzz/`, and so does a seeded test.

mod log;
mod routines;
mod split;
mod statements;
mod values;

use std::path::Path;

use fastrand::Rng;

use crate::sim::first_panic;

pub struct Target {
    /// Panics if a property does not hold.
    pub check: fn(&[u8]),
    /// Valid inputs, to start from.
    samples: fn() -> Vec<Vec<u8>>,
}

pub const LOG: Target = Target { check: log::check, samples: log::samples };
pub const ROUTINES: Target = Target { check: routines::check, samples: routines::samples };
pub const SPLIT: Target = Target { check: split::check, samples: split::samples };
pub const STATEMENTS: Target = Target { check: statements::check, samples: statements::samples };
pub const VALUES: Target = Target { check: values::check, samples: values::samples };

impl Target {
    pub fn write_samples(&self, corpus: impl AsRef<Path>) {
        std::fs::create_dir_all(&corpus).unwrap();
        for (number, sample) in (self.samples)().iter().enumerate() {
            std::fs::write(corpus.as_ref().join(format!("sample-{number}")), sample).unwrap();
        }
    }

    /// Checks the samples, and then this many mutations of them.
    pub fn check_mutations(&self, count: u64) {
        let samples = (self.samples)();
        let mutations = (0..count).map(|seed| mutate(&samples, &mut Rng::with_seed(seed)));
        for input in samples.iter().cloned().chain(mutations) {
            assert!(first_panic(|| (self.check)(&input)).is_none(), "it fails on b\"{}\"", input.escape_ascii());
        }
    }
}

fn mutate(samples: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    const EXTREMES: [&[u8]; 4] =
        [b"\0", b"\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01", b"99999999999999999999", b"\xC3\xA9"];
    let span = |bytes: &[u8], rng: &mut Rng| {
        let (start, longest) = (rng.usize(..=bytes.len()), 1 << rng.u8(..7));
        start..bytes.len().min(start + rng.usize(..=longest))
    };
    let mut input = rng.choice(samples).unwrap().clone();
    for _ in 0..rng.usize(1..=3) {
        let (place, other) = (span(&input, rng), rng.choice(samples).unwrap());
        let replacement = match rng.u8(..6) {
            0 => Vec::new(),
            1 => rng.choice(EXTREMES).unwrap().to_vec(),
            2 => input[place.clone()].repeat(2),
            3 => other[span(other, rng)].to_vec(),
            _ => {
                input.get_mut(place.start).into_iter().for_each(|byte| *byte ^= 1 << rng.u8(..8));
                continue;
            }
        };
        input.splice(place, replacement);
    }
    input
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seeds(count: u64) -> u64 {
        std::env::var("SEEDS").map_or(count, |seeds| seeds.parse().unwrap())
    }

    #[test]
    fn log() {
        LOG.check_mutations(seeds(1_000));
    }

    #[test]
    fn routines() {
        ROUTINES.check_mutations(seeds(3_000));
    }

    #[test]
    fn split() {
        SPLIT.check_mutations(seeds(5_000));
    }

    #[test]
    fn statements() {
        STATEMENTS.check_mutations(seeds(10_000));
    }

    #[test]
    fn values() {
        VALUES.check_mutations(seeds(30_000));
    }
}
