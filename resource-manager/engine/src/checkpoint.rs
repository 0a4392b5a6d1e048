//! The one task that writes to the store, while transactions go on.
//!
//! Each checkpoint is one atomic write of the log's position, the commits before it, the prepare records still needed,
//! and whatever open transactions have asked to have stored or undone. After it, the log before that position can go.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use unanim_wal::{Lsn, offload};

use crate::record::{Event, Writes};
use crate::shared::Shared;
use crate::state::{COLLECT_AT_ONCE, Phase, State, StoreWork};
use crate::store::{Batch, Progress, Snapshot, Undo};
use crate::{Error, OwnerId};

/// With little to save, a checkpoint still comes this often, because only saved versions can be collected.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(30);
const COLLECT_EVERY: Duration = Duration::from_secs(1);

pub async fn run(shared: Arc<Shared>) {
    let wake = shared.state.lock().wake_checkpointer.clone();
    let mut last = Instant::now();
    loop {
        let due = {
            let state = shared.state.lock();
            let overdue = last.elapsed() >= CHECKPOINT_EVERY && state.checkpointed < shared.wal.end();
            overdue || state.next_checkpoint.is_due(&state.options)
        };
        if !due {
            let _ = timeout(COLLECT_EVERY, wake.notified()).await;
        } else if let Err(error) = checkpoint(&shared).await {
            return shared.fail(error);
        } else {
            last = Instant::now();
        }
        while shared.state.lock().collect_versions(COLLECT_AT_ONCE) {
            tokio::task::yield_now().await;
        }
    }
}

/// What a checkpoint has to tell, once it is on disk.
struct Taken {
    position: Lsn,
    /// Whose changes it stores, and whether to evict them.
    stored: Vec<(OwnerId, bool)>,
    waiters: Vec<oneshot::Sender<()>>,
}

async fn checkpoint(shared: &Arc<Shared>) -> Result<(), Error> {
    let (batch, taken) = take(shared, &mut shared.state.lock());
    // The log comes first: the store must never hold what the log could still lose.
    shared.wal.sync(taken.position).await?;
    let store = shared.store.clone();
    let (undos, snapshot) =
        offload(&*shared.disk, move || Ok::<_, Error>((store.apply(batch)?, store.snapshot()?))).await?;
    shared.wal.discard_before(taken.position);
    finish(&mut shared.state.lock(), taken, undos, snapshot);
    Ok(())
}

fn take(shared: &Shared, state: &mut State) -> (Batch, Taken) {
    let (mut uncommitted, mut undos, mut stored) = (Vec::new(), Vec::new(), Vec::new());
    for (id, work) in mem::take(&mut state.next_checkpoint.work) {
        let changes = &mut state.transaction(id).changes;
        match work {
            StoreWork::Store { evict } => {
                let writes = changes.unstored();
                changes.stored_tables.extend(writes.iter().map(|write| write.table));
                uncommitted.push((id, changes.stored(), writes.clone()));
                stored.push((id, evict));
                state.log(&shared.wal, id, Event::Store(Writes { writes }));
            }
            StoreWork::Undo(undo) => {
                // These go first, since their chains may be based on stored values that are about to be undone.
                let unstored_from = undo.mark.max(changes.stored());
                state.with_changes(id, |changes, versions| changes.revert(versions, unstored_from));
                state.log(&shared.wal, id, Event::Undo(undo.mark));
                undos.push((id, undo));
            }
        }
    }
    let next = mem::take(&mut state.next_checkpoint);
    let progress = Progress {
        position: shared.wal.end(),
        clock: shared.clock.tick().max(state.ceiling.latest()),
        last_commit: state.last_commit,
        next_id: state.next_id,
    };
    let taken = Taken { position: progress.position, stored, waiters: next.waiters };
    (Batch { progress, unsaved: next.unsaved, uncommitted, undos }, taken)
}

fn finish(state: &mut State, taken: Taken, undos: Vec<(OwnerId, Undo)>, snapshot: Snapshot) {
    // The new snapshot holds these commits and has dropped their undo entries, so they cannot stay invisible.
    state.publish_through(taken.position);
    state.store = Arc::new(snapshot);
    state.checkpointed = taken.position;
    state.statistics.checkpoints += 1;

    // A transaction that has asked for more meanwhile was rolled back, which overrides what it asked for before.
    let overridden = |state: &State, id| state.next_checkpoint.work.contains_key(&id);
    for (id, evict) in taken.stored {
        state.with_changes(id, |changes, versions| changes.all_stored(versions, evict));
        if !overridden(state, id) {
            state.transaction(id).unsettled = None;
        }
    }
    for (id, undo) in undos {
        if overridden(state, id) {
            continue;
        }
        if !undo.is_done() {
            state.request_work(id, StoreWork::Undo(undo));
            continue;
        }
        state.with_changes(id, |changes, versions| changes.revert(versions, undo.mark));
        state.transaction(id).unsettled = None;
        if state.transaction(id).phase == Phase::RollingBack {
            state.end(id);
        }
    }
    for waiter in taken.waiters {
        let _ = waiter.send(());
    }
}
