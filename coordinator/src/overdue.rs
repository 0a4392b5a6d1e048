//! Commits that a client may have heard of, and a resource has not.
//!
//! Phase two normally reaches a resource ahead of any later statement. After a lost connection or a restart it may not,
//! and a statement that waits for no lock would then miss the commit. So a later branch delivers these first.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;
use unanim_host::Timestamp;
use unanim_proto::SqlState;

use crate::status::answer_in_time;
use crate::{Coordinator, ResourceName, Result, TransactionId, Voter};

type Deliveries = BTreeMap<TransactionId, (Timestamp, Vec<u8>)>;

#[derive(Default)]
pub struct Overdue(Mutex<BTreeMap<ResourceName, Deliveries>>);

impl Overdue {
    pub fn add(&self, id: TransactionId, voter: &Voter, timestamp: Timestamp) {
        self.0.lock().entry(voter.resource.clone()).or_default().insert(id, (timestamp, voter.identity.clone()));
    }

    pub fn has_any(&self, resource: &ResourceName) -> bool {
        self.0.lock().get(resource).is_some_and(|deliveries| !deliveries.is_empty())
    }

    pub fn timestamp(&self, id: TransactionId, resource: &ResourceName) -> Option<Timestamp> {
        self.0.lock().get(resource)?.get(&id).map(|(timestamp, _)| *timestamp)
    }

    pub fn remove(&self, id: TransactionId, resource: &ResourceName) {
        self.0.lock().get_mut(resource).map(|deliveries| deliveries.remove(&id));
    }
}

impl Coordinator {
    /// Fails if a statement could now miss one of them. The transactions' own drivers go on trying in any case.
    pub(crate) async fn deliver_overdue(&self, resource: &ResourceName) -> Result<()> {
        let due = self.overdue.0.lock().get(resource).cloned().unwrap_or_default();
        let deliveries = due.into_iter().map(|(id, (timestamp, identity))| async move {
            let delivery = self.finish_branch(id, resource, self.branch(id, resource), Some((timestamp, &identity)));
            let delivered = if self.resource(resource)?.1.holds_readers() {
                // One that is stuck for good need not take the whole resource out of service.
                delivery
                    .await
                    .or_else(|error| if error.sqlstate() == SqlState::UNREACHABLE { Err(error) } else { Ok(()) })
            } else {
                match answer_in_time(delivery).await {
                    // The database was replaced, so there is nothing to miss.
                    Err(error) if error.sqlstate() == SqlState::XA_UNKNOWN_XID => Ok(()),
                    other => other.map_err(|error| {
                        error
                            .leading_to(SqlState::UNREACHABLE, &format!("transaction {id} has yet to commit here"))
                            .retryable(true)
                    }),
                }
            };
            delivered.map(|()| self.overdue.remove(id, resource))
        });
        join_all(deliveries).await.into_iter().collect()
    }

    /// Tries the overdue branches of one transaction, which finds those that somebody has rolled back.
    pub(crate) async fn deliver_overdue_of(&self, id: TransactionId) {
        let due = |(resource, due): (&ResourceName, &Deliveries)| Some((resource.clone(), due.get(&id)?.clone()));
        let due: Vec<_> = self.overdue.0.lock().iter().filter_map(due).collect();
        let deliveries = due.into_iter().map(|(resource, (timestamp, identity))| async move {
            let xid = self.branch(id, &resource);
            let delivered = answer_in_time(self.finish_branch(id, &resource, xid, Some((timestamp, &identity)))).await;
            delivered.map(|()| self.overdue.remove(id, &resource))
        });
        join_all(deliveries).await;
    }

    /// Tries those that other coordinators have decided, since no driver of ours would take them off the list.
    pub(crate) async fn deliver_carried(&self, resource: &ResourceName) {
        let mut ids: Vec<_> = self.overdue.0.lock().get(resource).into_iter().flatten().map(|(&id, _)| id).collect();
        ids.retain(|id| self.is_foreign(*id) && !self.registry.lock().owned.contains_key(id));
        let mut deliveries = Vec::new();
        ids.into_iter().for_each(|id| deliveries.push(self.deliver_overdue_of(id)));
        join_all(deliveries).await;
    }

    /// Those whose readers do not see the commit yet.
    pub(crate) fn pending_resources(&self, id: TransactionId) -> Vec<String> {
        let is_noticed = |resource| self.resources.get(resource).is_some_and(|it| !it.holds_readers());
        let overdue = self.overdue.0.lock();
        let pending = overdue.iter().filter(|&(resource, due)| due.contains_key(&id) && is_noticed(resource));
        pending.map(|(resource, _)| resource.to_string()).collect()
    }

    /// Nobody hears of a commit before its own client, because only then is all of it either applied or listed here.
    pub(crate) async fn let_client_hear_first(&self, id: TransactionId) {
        while self.registry.lock().owned.get(&id).is_some_and(|owned| !owned.is_answered) {
            sleep(Duration::from_millis(5)).await;
        }
    }
}
