//! An open log: the buffer that callers append to, and the one task that writes it out.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::segments::Segments;
use crate::{Error, Lsn, format, offload};

/// How long a record that nobody forces waits for a sync to share.
const SYNC_AFTER: Duration = Duration::from_millis(5);

/// How long the log is idle before its last group is sealed.
const SEAL_AFTER: Duration = Duration::from_millis(100);

/// Dropping it stops the log at once, as a crash would. [`Wal::close`] is the clean way.
pub struct Wal {
    shared: Arc<Shared>,
    identity: u128,
}

struct Shared {
    state: Mutex<State>,
    wake_writer: Notify,
}

struct State {
    /// The records that no write has taken yet.
    group: Vec<u8>,
    group_start: Lsn,
    end: Lsn,
    durable: Lsn,
    /// Somebody wants the log synced up to here without delay.
    forced: Lsn,
    discard_before: Option<Lsn>,
    closing: bool,
    /// Why the log takes nothing more. A sync that succeeds after one that failed would prove nothing.
    stopped: Option<Error>,
    /// Each is dropped once its position is durable, or the log has stopped.
    waiters: Vec<(Lsn, oneshot::Sender<()>)>,
}

impl Wal {
    pub(crate) fn start(segments: Segments, end: Lsn) -> Self {
        let state = State {
            group: format::empty_group(),
            group_start: end,
            end,
            durable: end,
            forced: end,
            discard_before: None,
            closing: false,
            stopped: None,
            waiters: Vec::new(),
        };
        let shared = Arc::new(Shared { state: Mutex::new(state), wake_writer: Notify::new() });
        let identity = segments.manifest.identity;
        tokio::spawn(write_until_stopped(shared.clone(), segments));
        Self { shared, identity }
    }

    pub fn identity(&self) -> u128 {
        self.identity
    }

    /// Buffers a record of less than 4 GiB and returns the position after it. On a stopped log that position never
    /// becomes durable.
    pub fn append(&self, record: &[u8]) -> Lsn {
        let mut state = self.shared.state.lock();
        if state.end == state.group_start {
            self.shared.wake_writer.notify_one();
        }
        if state.stopped.is_none() {
            format::push_record(&mut state.group, record);
        }
        state.end += 1;
        state.end
    }

    /// The position after the last record, durable or not.
    pub fn end(&self) -> Lsn {
        self.shared.state.lock().end
    }

    /// Makes the log durable up to `position` as soon as possible. After an error it may or may not be.
    pub async fn sync(&self, position: Lsn) -> Result<(), Error> {
        {
            let mut state = self.shared.state.lock();
            if state.forced < position {
                state.forced = position;
                self.shared.wake_writer.notify_one();
            }
        }
        self.durable(position).await
    }

    /// Waits for `position` to become durable, through somebody else's sync or the timer's.
    pub async fn durable(&self, position: Lsn) -> Result<(), Error> {
        loop {
            let changed = {
                let mut state = self.shared.state.lock();
                if position <= state.durable {
                    return Ok(());
                }
                state.check()?;
                let (sender, receiver) = oneshot::channel();
                state.waiters.push((position, sender));
                receiver
            };
            let _ = changed.await;
        }
    }

    /// Fails if the log has stopped.
    pub fn check(&self) -> Result<(), Error> {
        self.shared.state.lock().check()
    }

    /// Waits until the log stops, and says why it did.
    pub async fn stopped(&self) -> Error {
        self.durable(Lsn::MAX).await.expect_err("no log gets that long")
    }

    /// Lets the log remove the segments that lie wholly before `position`.
    pub fn discard_before(&self, position: Lsn) {
        self.shared.state.lock().discard_before = Some(position);
        self.shared.wake_writer.notify_one();
    }

    /// Syncs, seals and stops the log.
    pub async fn close(&self) -> Result<(), Error> {
        self.shared.state.lock().closing = true;
        self.shared.wake_writer.notify_one();
        match self.stopped().await {
            Error::Closed => Ok(()),
            error => Err(error),
        }
    }
}

impl Drop for Wal {
    fn drop(&mut self) {
        self.shared.state.lock().stop(Error::Closed);
        self.shared.wake_writer.notify_one();
    }
}

impl State {
    fn check(&self) -> Result<(), Error> {
        self.stopped.clone().map_or(Ok(()), Err)
    }

    fn stop(&mut self, why: Error) {
        self.stopped.get_or_insert(why);
        self.waiters.clear();
    }
}

/// One trip to the disk.
enum Step {
    Write { start: Lsn, end: Lsn, group: Vec<u8> },
    Discard { before: Lsn },
}

async fn write_until_stopped(shared: Arc<Shared>, mut segments: Segments) {
    let disk = segments.disk.clone();
    let mut sealed = true;
    while let Some(step) = next_step(&shared, sealed).await {
        let written = match step {
            Step::Write { start, end, .. } => Some(start..end),
            Step::Discard { .. } => None,
        };
        let result;
        (result, segments) = offload(&*disk, move || {
            let result = match step {
                Step::Write { start, mut group, .. } => segments.append(start, &mut group),
                Step::Discard { before } => segments.discard_before(before),
            };
            (result, segments)
        })
        .await;

        let mut state = shared.state.lock();
        match (result, written) {
            (Err(error), _) => {
                tracing::error!(%error, "the log failed and takes nothing more");
                return state.stop(error);
            }
            (Ok(()), Some(written)) => {
                sealed = written.is_empty();
                state.durable = written.end;
                state.waiters.retain(|(position, _)| *position > written.end);
            }
            (Ok(()), None) => {}
        }
    }
}

/// Waits until there is something to do. `None` once the log has stopped.
async fn next_step(shared: &Shared, sealed: bool) -> Option<Step> {
    let idle_since = Instant::now();
    let mut pending_since = None;
    loop {
        let deadline = {
            let mut state = shared.state.lock();
            state.check().ok()?;
            if let Some(before) = state.discard_before.take() {
                return Some(Step::Discard { before });
            }
            let deadline = if state.end > state.group_start {
                Some(*pending_since.get_or_insert_with(Instant::now) + SYNC_AFTER)
            } else {
                (!sealed).then_some(idle_since + SEAL_AFTER)
            };
            match deadline {
                Some(deadline) if state.closing || state.forced > state.durable || deadline <= Instant::now() => {
                    let end = state.end;
                    let start = mem::replace(&mut state.group_start, end);
                    return Some(Step::Write {
                        start,
                        end,
                        group: mem::replace(&mut state.group, format::empty_group()),
                    });
                }
                None if state.closing => {
                    state.stop(Error::Closed);
                    return None;
                }
                _ => deadline,
            }
        };
        match deadline {
            Some(deadline) => drop(timeout_at(deadline, shared.wake_writer.notified()).await),
            None => shared.wake_writer.notified().await,
        }
        // Whoever is ready to run may be about to join the group. If nobody is, this takes no time.
        tokio::task::yield_now().await;
    }
}
