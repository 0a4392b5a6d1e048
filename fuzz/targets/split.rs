#![no_main]

use unanim_tests::fuzz::SPLIT;

libfuzzer_sys::fuzz_target!(
    init: SPLIT.write_samples(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/split")),
    |input: &[u8]| (SPLIT.check)(input)
);
