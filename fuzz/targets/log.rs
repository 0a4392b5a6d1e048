#![no_main]

use unanim_tests::fuzz::LOG;

libfuzzer_sys::fuzz_target!(
    init: LOG.write_samples(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/log")),
    |input: &[u8]| (LOG.check)(input)
);
