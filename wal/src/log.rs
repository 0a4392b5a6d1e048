//! An open log: the buffer that callers append to, and the one task that writes it out.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use crate::archive::Archive;
use crate::history::History;
use crate::segments::{Extent, Segments};
use crate::{Disk, Error, Hold, Landmark, Lsn, format, offload};

/// How long a record that nobody forces waits for a sync to share.
const SYNC_AFTER: Duration = Duration::from_millis(5);

/// How long the log is idle before its last group is sealed.
const SEAL_AFTER: Duration = Duration::from_millis(100);

const ARCHIVE_EVERY: Duration = Duration::from_millis(100);

/// Dropping it stops the log at once, as a crash would. [`Wal::close`] is the clean way.
pub struct Wal {
    shared: Arc<Shared>,
}

#[derive(Debug, Clone, Default)]
pub struct Statistics {
    pub syncs: u64,
    pub sync_time: Duration,
    /// How many durable records the archive lacks, if there is one.
    pub unarchived: Option<u64>,
    /// Why the archive could not be written, until it can.
    pub archive_failure: Option<Error>,
}

pub struct Shared {
    pub disk: Arc<dyn Disk>,
    pub history: History,
    archive: Option<Arc<Mutex<Archive>>>,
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
    extent: Extent,
    /// The owner needs nothing before this.
    needed_from: Lsn,
    /// Nothing before this is kept, or soon will not be.
    discarded: Lsn,
    /// How far the archive has got.
    archived: Option<Extent>,
    holds: usize,
    statistics: Statistics,
    closing: bool,
    /// Why the log takes nothing more. A sync that succeeds after one that failed would prove nothing.
    stopped: Option<Error>,
    /// Each is dropped once its position is durable, or the log has stopped.
    waiters: Vec<(Lsn, oneshot::Sender<()>)>,
}

impl Wal {
    pub(crate) fn start(segments: Segments, history: History, archive: Option<Archive>, end: Lsn) -> Self {
        let state = State {
            group: format::empty_group(),
            group_start: end,
            end,
            durable: end,
            forced: end,
            extent: segments.extent(end),
            needed_from: 0,
            discarded: segments.starts[0],
            archived: archive.as_ref().map(|archive| archive.copied),
            holds: 0,
            statistics: Statistics::default(),
            closing: false,
            stopped: None,
            waiters: Vec::new(),
        };
        let (disk, archive) = (segments.disk.clone(), archive.map(|archive| Arc::new(Mutex::new(archive))));
        let shared = Arc::new(Shared { disk, history, archive, state: Mutex::new(state), wake_writer: Notify::new() });
        tokio::spawn(write_until_stopped(shared.clone(), segments));
        if shared.archive.is_some() {
            tokio::spawn(archive_until_stopped(shared.clone()));
        }
        Self { shared }
    }

    pub fn identity(&self) -> u128 {
        self.shared.history.identity
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.shared.disk
    }

    /// That of `position`, or of the end of what is durable if that is earlier.
    pub fn landmark(&self, position: Lsn) -> Landmark {
        self.shared.history.landmark(position.min(self.shared.state.lock().durable))
    }

    /// False if this log has gone back to an older state since it gave that landmark.
    pub fn has(&self, landmark: Landmark) -> bool {
        landmark.position <= self.end() && self.shared.history.leads_to(landmark)
    }

    pub fn hold(&self) -> Hold {
        Hold::new(self.shared.clone())
    }

    pub fn statistics(&self) -> Statistics {
        let state = self.shared.state.lock();
        Statistics { unarchived: state.archived.map(|it| state.durable - it.end), ..state.statistics.clone() }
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
        self.shared.sync(position).await
    }

    /// Waits for `position` to become durable, through somebody else's sync or the timer's.
    pub async fn durable(&self, position: Lsn) -> Result<(), Error> {
        self.shared.durable(position).await
    }

    /// Fails if the log has stopped.
    pub fn check(&self) -> Result<(), Error> {
        self.shared.state.lock().check()
    }

    /// Waits until the log stops, and says why it did.
    pub async fn stopped(&self) -> Error {
        self.durable(Lsn::MAX).await.expect_err("no log gets that long")
    }

    /// Lets the log remove the segments that lie wholly before `position`, once no archive or backup needs them.
    pub fn discard_before(&self, position: Lsn) {
        self.shared.state.lock().needed_from = position;
        self.shared.wake_writer.notify_one();
    }

    /// Syncs, seals and stops the log.
    pub async fn close(&self) -> Result<(), Error> {
        self.shared.state.lock().closing = true;
        self.shared.wake_writer.notify_one();
        match self.stopped().await {
            Error::Closed => self.shared.archive().await,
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

impl Shared {
    async fn sync(&self, position: Lsn) -> Result<(), Error> {
        {
            let mut state = self.state.lock();
            if state.forced < position {
                state.forced = position;
                self.wake_writer.notify_one();
            }
        }
        self.durable(position).await
    }

    async fn durable(&self, position: Lsn) -> Result<(), Error> {
        loop {
            let changed = {
                let mut state = self.state.lock();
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

    pub async fn sync_all(&self) -> Result<Extent, Error> {
        let end = self.state.lock().end;
        self.sync(end).await.map(|()| self.state.lock().extent)
    }

    /// Stops discarding until [`Self::release`], and returns how far that has got.
    pub fn hold(&self) -> Lsn {
        let mut state = self.state.lock();
        state.holds += 1;
        state.discarded
    }

    pub fn release(&self) {
        self.state.lock().holds -= 1;
        self.wake_writer.notify_one();
    }

    /// Brings the archive up to date.
    async fn archive(self: &Arc<Self>) -> Result<(), Error> {
        let (Some(archive), shared) = (self.archive.clone(), self.clone()) else { return Ok(()) };
        let copying = move || {
            let mut archive = archive.lock();
            let durable = shared.state.lock().extent;
            if archive.copied != durable {
                archive.catch_up(durable)?;
                shared.state.lock().archived = Some(durable);
                shared.wake_writer.notify_one();
            }
            Ok(())
        };
        offload(&*self.disk, copying).await
    }
}

/// A failure stops no commit. The log keeps its segments meanwhile, and so grows.
async fn archive_until_stopped(shared: Arc<Shared>) {
    while shared.state.lock().stopped.is_none() {
        let failure = shared.archive().await.err();
        match (mem::replace(&mut shared.state.lock().statistics.archive_failure, failure.clone()), failure) {
            (None, Some(error)) => tracing::error!(%error, "cannot archive the log; trying again"),
            (Some(_), None) => tracing::info!("the archive has caught up"),
            _ => {}
        }
        sleep(ARCHIVE_EVERY).await;
    }
}

impl State {
    /// The position before which segments can go, if that has moved.
    fn take_discard(&mut self) -> Option<Lsn> {
        let before = self
            .archived
            .map_or(self.needed_from, |archived| self.needed_from.min(archived.last.start.saturating_sub(1)));
        (self.holds == 0 && before > self.discarded).then(|| self.discarded = before).map(|()| before)
    }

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
        let began = Instant::now();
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
                (state.durable, state.extent) = (written.end, segments.extent(written.end));
                state.statistics.syncs += 1;
                state.statistics.sync_time += began.elapsed();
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
            if let Some(before) = state.take_discard() {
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
