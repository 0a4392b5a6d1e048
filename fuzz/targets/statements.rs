#![no_main]

use unanim_tests::fuzz::STATEMENTS;

libfuzzer_sys::fuzz_target!(
    init: STATEMENTS.write_samples(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/statements")),
    |input: &[u8]| (STATEMENTS.check)(input)
);
