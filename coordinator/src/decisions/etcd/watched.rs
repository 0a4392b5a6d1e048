//! A value that tasks wait on. Tokio's `watch` wakes them in a random order, and a simulation must repeat.

use std::pin::pin;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

#[derive(Default)]
pub struct Watched<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    /// For whatever nobody waits on.
    pub fn borrow(&self) -> MutexGuard<'_, T> {
        self.value.lock()
    }

    /// `change` returns whether anybody need hear of it.
    pub fn change(&self, change: impl FnOnce(&mut T) -> bool) {
        if change(&mut self.value.lock()) {
            self.changed.notify_waiters();
        }
    }

    pub async fn until<U>(&self, find: impl Fn(&T) -> Option<U>) -> U {
        loop {
            let mut changed = pin!(self.changed.notified());
            changed.as_mut().enable();
            if let Some(found) = find(&self.value.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
