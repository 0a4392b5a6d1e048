macro_rules! scenarios {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            unanim_tests::scenario::play_file(include_str!(concat!("../../scenarios/", stringify!($name), ".txt")));
        }
    )*};
}

scenarios!(commit, global, indexes, isolation, locking, recovery, routines, schema, sessions, sql, xa);
scenarios!(autonomy, blocks, cursors, subprograms, triggers);
