//! Commits that a client may have heard of, and a resource has not.
//!
//! Phase two normally reaches a resource ahead of any later statement. After a lost connection or a restart it may not,
//! and a statement that waits for no lock would then miss the commit. So a later branch delivers these first.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use parking_lot::Mutex;
use unanim_host::Timestamp;
use unanim_proto::SqlState;

use crate::{Coordinator, ResourceName, Result, TransactionId, Voter};

type Deliveries = BTreeMap<TransactionId, (Timestamp, Vec<u8>)>;

#[derive(Default)]
pub struct Overdue(Mutex<BTreeMap<ResourceName, Deliveries>>);

impl Overdue {
    pub fn add(&self, id: TransactionId, voter: &Voter, timestamp: Timestamp) {
        self.0.lock().entry(voter.resource.clone()).or_default().insert(id, (timestamp, voter.identity.clone()));
    }

    pub fn remove(&self, id: TransactionId, resource: &ResourceName) {
        self.0.lock().get_mut(resource).map(|deliveries| deliveries.remove(&id));
    }
}

impl Coordinator {
    /// Fails if the resource cannot be reached. The transactions' own drivers go on trying in any case.
    pub(crate) async fn deliver_overdue(&self, resource: &ResourceName) -> Result<()> {
        let due = self.overdue.0.lock().get(resource).cloned().unwrap_or_default();
        let deliveries = due.into_iter().map(|(id, (timestamp, identity))| async move {
            match self.finish_branch(id, resource, self.branch(id, resource), Some((timestamp, &identity))).await {
                Err(error) if error.sqlstate() == SqlState::UNREACHABLE => return Err(error),
                // One that is stuck for good must not take the whole resource out of service.
                _ => self.overdue.remove(id, resource),
            }
            Ok(())
        });
        join_all(deliveries).await.into_iter().collect()
    }
}
