#![no_main]

use unanim_tests::fuzz::ROUTINES;

libfuzzer_sys::fuzz_target!(
    init: ROUTINES.write_samples(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/routines")),
    |input: &[u8]| (ROUTINES.check)(input)
);
