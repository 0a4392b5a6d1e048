//! Puts the engine's locks, transactions and errors into words, with tables and keys as users know them.

use std::collections::BTreeMap;

use unanim_engine::{
    DeadlockPolicy, Edge, Error as EngineError, Isolation, KeyMode, KeyRange, Keys, Lock, LockInfo, Mode, Object,
    OwnerId, Phase, TableId, TransactionInfo,
};
use unanim_proto::{Error, SqlState, Value};

use crate::catalog::{CATALOG, COUNTERS, is_temporary};
use crate::value::{self, key};
use crate::{Database, Output};

const LISTED_LOCKS_MAX: usize = 100_000;
const SHOWN_BYTES_MAX: usize = 50;

/// As the variable `transaction_isolation` spells it.
pub fn isolation_name(level: Isolation) -> &'static str {
    match level {
        Isolation::ReadUncommitted => "READ-UNCOMMITTED",
        Isolation::ReadCommitted => "READ-COMMITTED",
        Isolation::RepeatableRead => "REPEATABLE-READ",
        Isolation::Snapshot => "SNAPSHOT",
        Isolation::Serializable => "SERIALIZABLE",
    }
}

/// An encoded key, as `(1, 'a')`.
fn literals(key: &[u8]) -> String {
    key::decode(key)
        .map_or_else(|| hex::encode(&key[..key.len().min(SHOWN_BYTES_MAX)]), |values| value::literals(&values))
}

fn range_text(KeyRange { start, end }: &KeyRange) -> String {
    // A bound that ends in 0xFF and is no key itself lies just above the key before it.
    let bound = |bound: &[u8], at: &str, above: &str| match bound.strip_suffix(&[0xFF]) {
        Some(key) if key::decode(bound).is_none() => format!("{above} {}", literals(key)),
        _ => format!("{at} {}", literals(bound)),
    };
    let start = (!start.is_empty()).then(|| bound(start, ">=", ">"));
    start.into_iter().chain(end.as_ref().map(|end| bound(end, "<", "<="))).collect::<Vec<_>>().join(" and ")
}

fn mode_name(lock: &Lock) -> &'static str {
    match lock {
        Lock::Whole(_, Mode::RowShare) => "ROW SHARE",
        Lock::Whole(_, Mode::RowExclusive) => "ROW EXCLUSIVE",
        Lock::Whole(_, Mode::Share) | Lock::Keys(.., KeyMode::Shared) => "SHARE",
        Lock::Whole(_, Mode::ShareRowExclusive) => "SHARE ROW EXCLUSIVE",
        Lock::Whole(_, Mode::Exclusive) | Lock::Keys(.., KeyMode::Exclusive) => "EXCLUSIVE",
        Lock::Keys(.., KeyMode::Update) => "UPDATE",
    }
}

fn owners_text(owners: &[OwnerId]) -> String {
    owners.iter().map(u64::to_string).collect::<Vec<_>>().join(", ")
}

fn number(number: u64) -> Value {
    Value::Integer(number.cast_signed())
}

/// What a lock is on.
struct Target {
    kind: &'static str,
    table: Option<String>,
    keys: Option<String>,
}

/// What each table of the engine is to users: a table's name, and the index within it if it is not the primary one.
type Owners = BTreeMap<TableId, (String, Option<String>)>;

fn target(lock: &Lock, owners: &Owners) -> Target {
    let (kind, keys) = match lock {
        Lock::Whole(Object::Instance, _) => ("instance", None),
        Lock::Whole(Object::Schema, _) => ("schema", None),
        Lock::Whole(Object::Outcome(writer), _) => ("outcome", Some(writer.to_string())),
        Lock::Whole(Object::Table(_), _) => ("table", None),
        Lock::Keys(_, Keys::One(key), _) => ("row", Some(literals(key))),
        Lock::Keys(_, keys, _) if *keys == Keys::ALL => ("table", Some("all".to_owned())),
        Lock::Keys(_, Keys::Range(range), _) => ("range", Some(range_text(range))),
    };
    let Object::Table(id) = lock.object() else { return Target { kind, table: None, keys } };
    let unnamed = match id {
        CATALOG => "(catalog)",
        COUNTERS => "(sequences)",
        _ if is_temporary(id) => "(temporary)",
        _ => "(unnamed)",
    };
    let (table, within) = owners.get(&id).cloned().unwrap_or((unnamed.to_owned(), None));
    Target {
        kind,
        table: Some(table),
        keys: keys.map(|keys| within.map_or(keys.clone(), |within| format!("{keys} {within}"))),
    }
}

impl Database {
    fn owners(&self, is_wanted: impl Fn(TableId) -> bool) -> Owners {
        let mut owners = Owners::new();
        for relation in self.catalog.read().relations() {
            let mut add = |id, within: &dyn Fn() -> Option<String>| {
                owners.extend(is_wanted(id).then(|| (id, (relation.name().to_owned(), within()))));
            };
            add(relation.id(), &|| None);
            for (at, index) in relation.as_table().iter().flat_map(|table| table.all_indexes().enumerate()) {
                add(index.storage, &|| (at > 0).then(|| format!("in index {}", index.name)));
                add(index.guard, &|| Some(format!("referred to in {}", index.name)));
            }
        }
        owners
    }

    fn target(&self, lock: &Lock) -> Target {
        target(lock, &self.owners(|id| lock.object() == Object::Table(id)))
    }

    fn lock_text(&self, lock: &Lock) -> String {
        let mode = mode_name(lock);
        match self.target(lock) {
            Target { table: None, keys: Some(writer), .. } => format!("the outcome of transaction {writer}"),
            Target { table: None, kind, .. } => format!("the {kind} in {mode} mode"),
            Target { table: Some(table), keys: None, .. } => format!("table {table:?} in {mode} mode"),
            Target { table: Some(table), kind: "table", .. } => format!("all rows of table {table:?} in {mode} mode"),
            Target { table: Some(table), kind, keys: Some(keys) } => {
                format!("{kind} {keys} of table {table:?} in {mode} mode")
            }
        }
    }

    /// `SHOW LOCKS`.
    pub fn show_locks(&self) -> Output {
        let (owners, catalog) = (self.owners(|_| true), self.catalog.read().clone());
        // The engine's lock on an index as a whole says no more than the one on its table.
        let is_telling = |it: &LockInfo| match it.lock {
            Lock::Whole(Object::Table(id), _) if it.blockers.is_none() => {
                !owners.contains_key(&id) || catalog.by_id(id).is_some()
            }
            _ => true,
        };
        let row = |LockInfo { owner, session, lock, blockers }| {
            let Target { kind, table, keys } = target(&lock, &owners);
            let status = if blockers.is_some() { "waiting" } else { "granted" };
            let blockers = blockers.as_deref().map(owners_text);
            let described =
                [kind.into(), table.into(), keys.into(), mode_name(&lock).into(), status.into(), blockers.into()];
            [number(owner), number(session)].into_iter().chain(described).collect()
        };
        let columns = ["owner", "session", "type", "table", "keys", "mode", "status", "blocked_by"];
        Output::table(&columns, self.engine.locks(LISTED_LOCKS_MAX).into_iter().filter(is_telling).map(row))
    }

    /// `SHOW TRANSACTIONS`, given the XID of each transaction that is a branch.
    pub fn show_transactions(&self, xid_of: impl Fn(OwnerId) -> Option<String>) -> Output {
        let row = |it: TransactionInfo| {
            let state = match it.phase {
                Phase::Active if it.waits_for.is_some() => "waiting",
                Phase::Active => "active",
                Phase::Prepared => "prepared",
                Phase::Committing => "committing",
                Phase::RollingBack => "rolling back",
            };
            vec![
                number(it.id),
                number(it.session),
                state.into(),
                isolation_name(it.isolation).into(),
                it.read_only.into(),
                number(it.age.as_millis() as u64),
                number(it.changes),
                it.waits_for.as_ref().map(|(lock, _)| self.lock_text(lock)).into(),
                it.waits_for.as_ref().map(|(_, blockers)| owners_text(blockers)).into(),
                xid_of(it.id).into(),
            ]
        };
        let columns =
            ["id", "session", "state", "isolation", "read_only", "age_ms", "changes", "waits_for", "blocked_by", "xid"];
        Output::table(&columns, self.engine.transactions().into_iter().map(row))
    }

    pub fn error(&self, error: EngineError) -> Error {
        let of_table = |table: &TableId| {
            let name = self.target(&Lock::Whole(Object::Table(*table), Mode::RowShare)).table.unwrap_or_default();
            format!("table {name:?}: {error}")
        };
        let (sqlstate, message) = match &error {
            EngineError::Deadlock { policy, waits } => (SqlState::DEADLOCK, self.deadlock_text(*policy, waits)),
            EngineError::GlobalDeadlock(_) => (SqlState::DEADLOCK, error.to_string()),
            EngineError::WriteConflict(table) | EngineError::SnapshotTooOld(table) => {
                (SqlState::SERIALIZATION_FAILURE, of_table(table))
            }
            EngineError::LockNotAvailable { lock, blockers, waited } => {
                let how = if waited.is_zero() {
                    "would have to wait".to_owned()
                } else {
                    format!("timed out after {waited:?} waiting")
                };
                let message = format!("{how} for {}, behind owner {}", self.lock_text(lock), owners_text(blockers));
                (SqlState::LOCK_NOT_AVAILABLE, message)
            }
            EngineError::ReadOnly => (SqlState::READ_ONLY, error.to_string()),
            EngineError::OutOfMemory { .. } => {
                (SqlState::LIMIT_EXCEEDED, format!("{error}; raise --memory, or use --recovery combined"))
            }
            EngineError::TooManyTransactions { .. } => {
                return Error::new(SqlState::LIMIT_EXCEEDED, error.to_string()).retryable(true);
            }
            EngineError::Interrupted => (SqlState::CANCELLED, error.to_string()),
            EngineError::Unknown(_) => (SqlState::OUTCOME_UNKNOWN, error.to_string()),
            _ if error.is_disk_full() => (SqlState::DISK_FULL, error.to_string()),
            EngineError::Log(_) | EngineError::Store { .. } => (SqlState::IO_ERROR, error.to_string()),
        };
        Error::new(sqlstate, message)
    }

    fn deadlock_text(&self, policy: DeadlockPolicy, waits: &[Edge]) -> String {
        let wait = |Edge { waiter, lock, blocker }: &Edge| {
            format!("transaction {waiter} waits for transaction {blocker}, for {}", self.lock_text(lock))
        };
        let what = match policy {
            DeadlockPolicy::WaitDie => "rolled back to prevent a deadlock, rather than wait for an older transaction",
            DeadlockPolicy::WoundWait => "rolled back to prevent a deadlock, in favour of an older transaction",
            DeadlockPolicy::Detect | DeadlockPolicy::Timeout => "rolled back as the youngest in a deadlock cycle",
        };
        format!("{what}: {}", waits.iter().map(wait).collect::<Vec<_>>().join("; "))
    }
}
