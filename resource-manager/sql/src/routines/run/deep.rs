//! Lets futures nest deeper than a thread's stack would allow.
//!
//! Polling a future polls the one that it waits for, and dropping it drops that. So both recurse as deep as routines
//! have called each other, and both move to a new piece of stack when this one runs low.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

/// What one routine may need before it calls the next, with the largest statement of SQL.
const RESERVE_BYTES: usize = 8 << 20;

/// Only what is touched of it takes memory.
const PIECE_BYTES: usize = 64 << 20;

pub struct Deep<'a, T>(Option<BoxFuture<'a, T>>);

impl<'a, T> Deep<'a, T> {
    pub fn new(future: impl Future<Output = T> + Send + 'a) -> Self {
        Self(Some(Box::pin(future)))
    }
}

impl<T> Future for Deep<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(future) = &mut self.0 else { return Poll::Pending };
        let polled = stacker::maybe_grow(RESERVE_BYTES, PIECE_BYTES, || future.as_mut().poll(context));
        self.0.take_if(|_| polled.is_ready());
        polled
    }
}

impl<T> Drop for Deep<'_, T> {
    fn drop(&mut self) {
        if let Some(future) = self.0.take() {
            stacker::maybe_grow(RESERVE_BYTES, PIECE_BYTES, || drop(future));
        }
    }
}
