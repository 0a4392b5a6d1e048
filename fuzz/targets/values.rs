#![no_main]

use unanim_tests::fuzz::VALUES;

libfuzzer_sys::fuzz_target!(
    init: VALUES.write_samples(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/values")),
    |input: &[u8]| (VALUES.check)(input)
);
