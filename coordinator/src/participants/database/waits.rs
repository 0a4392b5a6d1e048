//! The server's lock waits, as edges of the global wait-for graph. It is asked only while a call of ours is slow.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use unanim_proto::{Error, SqlState, Xid, v1};

use super::branch::Branch;
use super::{Blocker, Database};
use crate::{Result, TransactionId};

const SLOW_AFTER: Duration = Duration::from_millis(30);
const LOOK_EVERY: Duration = Duration::from_millis(50);
const LOOK_GAP_MIN: Duration = Duration::from_millis(10);

/// What a branch is doing on the server.
#[derive(Default)]
pub struct Activity {
    pub session: Option<u64>,
    pub is_enlisted: bool,
    /// The number of the call in progress, which stands for its waits, and when it began.
    call: Option<(u64, Instant)>,
}

impl Activity {
    pub fn start(&mut self) {
        static CALLS: AtomicU64 = AtomicU64::new(1);
        self.call = Some((CALLS.fetch_add(1, Relaxed), Instant::now()));
    }

    /// Returns whether there was a call.
    pub fn stop(&mut self) -> bool {
        self.call.take().is_some()
    }
}

/// When the last look began, and what it found.
#[derive(Default)]
pub struct Watch(tokio::sync::Mutex<(Option<Instant>, v1::WaitsResponse)>);

/// Each session that holds a branch of ours, and its call.
type Sessions = BTreeMap<u64, (Arc<Branch>, Option<(u64, Instant)>)>;

impl Database {
    pub(super) async fn watch(&self, unless_version: Option<u64>) -> Result<v1::WaitsResponse> {
        loop {
            if unless_version.is_some() {
                sleep(LOOK_EVERY).await;
            }
            let seen = self.look().await;
            if Some(seen.version) != unless_version {
                return Ok(seen);
            }
        }
    }

    async fn look(&self) -> v1::WaitsResponse {
        let asked = Instant::now();
        let (began, seen) = &mut *self.watch.0.lock().await;
        // One that began while we waited for our turn is as good as our own.
        if began.is_none_or(|began| began < asked) {
            sleep_until(began.map_or(asked, |began| began + LOOK_GAP_MIN)).await;
            let (now, waits) = (Instant::now(), self.read_waits().await.unwrap_or_default());
            *began = Some(now);
            if waits != seen.waits {
                (seen.version, seen.waits) = (seen.version + 1, waits);
            }
        }
        seen.clone()
    }

    fn occupied(&self) -> Sessions {
        let session = |branch: &Arc<Branch>| {
            let activity = branch.activity.lock();
            Some((activity.session?, (branch.clone(), activity.call)))
        };
        self.branches.lock().values().filter_map(session).collect()
    }

    pub(super) fn parties(&self) -> Vec<v1::Party> {
        let party = |(session, (branch, _)): (u64, (Arc<Branch>, _))| v1::Party {
            session,
            ..global(branch.names.xid.clone(), branch.began_at)
        };
        self.occupied().into_iter().map(party).collect()
    }

    async fn read_waits(&self) -> Result<Vec<v1::Wait>> {
        let before = self.occupied();
        if before.values().all(|(_, call)| call.is_none_or(|(_, began)| began.elapsed() < SLOW_AFTER)) {
            return Ok(Vec::new());
        }
        let found = self.control(|it| it.lock_waits()).await?;
        let after = self.occupied();
        // A session that has changed hands meanwhile could be taken for either branch, so its waits are left out.
        let party = |session: u64| match (before.get(&session), after.get(&session)) {
            (Some((branch, call)), Some((same, still))) if Arc::ptr_eq(branch, same) => {
                Some((global(branch.names.xid.clone(), branch.began_at), call.filter(|_| call == still)))
            }
            // As the oldest of all it is never the victim, since it is not ours to end.
            (None, None) => Some((v1::Party { session, began_at: 0, xid: None }, None)),
            _ => None,
        };
        let edge = |(waiter, blocker)| {
            let (waiter, call) = party(waiter)?;
            let id = if waiter.xid.is_some() { call?.0 } else { 0 };
            let blocker = match blocker {
                Blocker::Session(session) => party(session)?.0,
                Blocker::Prepared(xid) => global(xid.clone(), TransactionId::of_any_branch(&xid)?.time()),
            };
            Some(v1::Wait { id, waiter: Some(waiter), blocker: Some(blocker) })
        };
        Ok(found.into_iter().filter_map(edge).collect())
    }

    pub(super) async fn make_victim(&self, wait: u64, cycle: &str) -> Result<()> {
        let victim = self.occupied().into_values().find(|(_, call)| call.is_some_and(|(number, _)| number == wait));
        let Some((branch, _)) = victim else { return Ok(()) };
        if branch.activity.lock().is_enlisted {
            tracing::warn!(cycle, "ending an enlisted connection to break a deadlock");
            return self.evict(&branch.names.tag).await;
        }
        branch.interrupt(Error::new(SqlState::DEADLOCK, format!("deadlock: {cycle}")));
        Ok(())
    }
}

fn global(xid: Xid, began_at: u64) -> v1::Party {
    v1::Party { session: 0, began_at, xid: Some(xid.into()) }
}
