//! What etcd promises, as one map: its transactions, its leases and its limits. Tests against the real one hold this
//! to the same answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use unanim_coordinator::etcd::store::{Condition, OPERATIONS_MAX, Operation, Pair, Reply, Txn};
use unanim_proto::{Error, SqlState};

const REQUEST_BYTES_MAX: usize = 3 << 19;

#[derive(Default)]
pub struct EtcdModel {
    revision: i64,
    /// With their leases.
    keys: BTreeMap<String, (Pair, i64)>,
    /// How long each lasts, and how much of that is left.
    leases: BTreeMap<i64, (Duration, Duration)>,
    granted: i64,
}

impl EtcdModel {
    pub fn txn(&mut self, Txn { when, then, otherwise }: Txn) -> Result<Reply, Error> {
        assert!([when.len(), then.len(), otherwise.len()].iter().all(|&count| count <= OPERATIONS_MAX));
        [&then, &otherwise].into_iter().for_each(|list| check(list));
        let pair = |key: &String| self.keys.get(key).map(|(pair, _)| pair);
        let succeeded = when.iter().all(|condition| match condition {
            Condition::Value(key, value) => pair(key).is_some_and(|it| it.value == *value),
            Condition::Revision(key, revision) => pair(key).map_or(0, |it| it.revision) == *revision,
            Condition::Exists(key) => pair(key).is_some(),
        });
        let operations = if succeeded { then } else { otherwise };
        let has_ended = |lease: &i64| *lease != 0 && !self.leases.contains_key(lease);
        if operations.iter().any(|it| matches!(it, Operation::Put { lease, .. } if has_ended(lease))) {
            return Err(Error::new(SqlState::UNDEFINED_OBJECT, "requested lease not found"));
        }
        let (revision, mut found) = (self.revision + 1, Vec::new());
        for operation in operations {
            match operation {
                Operation::Get { span, limit, keys_only } => {
                    let pairs = self.keys.range(span.start..).take_while(|(key, _)| **key < span.end);
                    let shown = |(_, (pair, _)): (_, &(Pair, _))| {
                        if keys_only { Pair { value: Vec::new(), ..pair.clone() } } else { pair.clone() }
                    };
                    found.push(pairs.take(if limit == 0 { usize::MAX } else { limit }).map(shown).collect());
                }
                Operation::Put { key, value, lease } => {
                    self.keys.insert(key.clone(), (Pair { key, value, revision }, lease));
                    self.revision = revision;
                }
                Operation::Delete(span) => {
                    let doomed = self.keys.range(span.start..).map(|(key, _)| key).take_while(|key| **key < span.end);
                    for key in doomed.cloned().collect::<Vec<_>>() {
                        self.keys.remove(&key);
                        self.revision = revision;
                    }
                }
            }
        }
        Ok(Reply { succeeded, revision: self.revision, found })
    }

    pub fn grant(&mut self, time: Duration) -> i64 {
        self.granted += 1;
        self.leases.insert(self.granted, (time, time));
        self.granted
    }

    pub fn renew(&mut self, lease: i64) -> bool {
        self.leases.get_mut(&lease).map(|(time, left)| *left = *time).is_some()
    }

    /// As a new leader does.
    pub fn renew_all(&mut self) {
        self.leases.values_mut().for_each(|(time, left)| *left = *time);
    }

    pub fn revoke(&mut self, lease: i64) {
        if self.leases.remove(&lease).is_some() {
            let before = self.keys.len();
            self.keys.retain(|_, (_, its)| *its != lease);
            self.revision += i64::from(self.keys.len() < before);
        }
    }

    /// Returns how many leases have run out.
    pub fn pass(&mut self, time: Duration) -> usize {
        self.leases.values_mut().for_each(|(_, left)| *left = left.saturating_sub(time));
        let over: Vec<_> = self.leases.iter().filter(|(_, (_, left))| left.is_zero()).map(|(&id, _)| id).collect();
        over.iter().for_each(|&lease| self.revoke(lease));
        over.len()
    }

    pub fn keys(&self) -> Vec<String> {
        self.keys.keys().cloned().collect()
    }

    pub fn bytes(&self) -> usize {
        self.keys.values().map(|(pair, _)| pair.key.len() + pair.value.len()).sum()
    }
}

/// etcd would refuse it every time, so it is our mistake.
fn check(operations: &[Operation]) {
    let (mut written, mut bytes) = (BTreeSet::new(), 0);
    for operation in operations {
        if let Operation::Put { key, value, .. } = operation {
            let is_deleted =
                |it: &Operation| matches!(it, Operation::Delete(span) if (&span.start..&span.end).contains(&key));
            assert!(written.insert(key) && !operations.iter().any(is_deleted), "{key} is written twice");
            bytes += key.len() + value.len() + 16;
        }
    }
    assert!(bytes < REQUEST_BYTES_MAX, "a request of {bytes} bytes");
}
