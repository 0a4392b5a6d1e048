//! Notices a panic anywhere in a thread. Tokio keeps that of a task to itself, and the real servers would abort.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    static FIRST: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs `work`, and returns the first panic on this thread meanwhile.
pub fn first_panic(work: impl FnOnce()) -> Option<String> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            FIRST.set(FIRST.take().or_else(|| Some(panic.to_string())));
            report(panic);
        }));
    });
    FIRST.set(None);
    let _ = panic::catch_unwind(AssertUnwindSafe(work));
    FIRST.take()
}

/// Ends the work of [`first_panic`] if there has been one.
pub fn stop_after_a_panic() {
    if FIRST.with_borrow(Option::is_some) {
        panic::resume_unwind(Box::new(()));
    }
}
