//! Puts the engine's locks, transactions and errors into words, with tables and keys as users know them.

use unanim_engine::{
    DeadlockPolicy, Edge, Error as EngineError, Isolation, KeyMode, KeyRange, Keys, Lock, LockInfo, Mode, Object,
    OwnerId, Phase, TableId, TransactionInfo,
};
use unanim_proto::{Error, SqlState, Value};

use crate::catalog::CATALOG;
use crate::{Database, Output, encoding};

const LISTED_LOCKS_MAX: usize = 100_000;
const SHOWN_CHARACTERS_MAX: usize = 100;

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
pub fn literals(key: &[u8]) -> String {
    let quote = |value: &Value| match value {
        Value::Text(text) => match text.char_indices().nth(SHOWN_CHARACTERS_MAX) {
            Some((cut, _)) => format!("'{}…'", text[..cut].escape_debug()),
            None => format!("'{}'", text.escape_debug()),
        },
        other => other.to_string(),
    };
    match encoding::decode(key) {
        Some(values) => format!("({})", values.iter().map(quote).collect::<Vec<_>>().join(", ")),
        None => hex::encode(key),
    }
}

fn range_text(KeyRange { start, end }: &KeyRange) -> String {
    // A bound that ends in 0xFF and is no key itself lies just above the key before it.
    let bound = |bound: &[u8], at: &str, above: &str| match bound.strip_suffix(&[0xFF]) {
        Some(key) if encoding::decode(bound).is_none() => format!("{above} {}", literals(key)),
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

impl Database {
    fn table_name(&self, id: TableId) -> String {
        let unnamed = || if id == CATALOG { "(catalog)" } else { "(dropped)" }.to_owned();
        self.catalog.by_id(id).map_or_else(unnamed, |table| table.definition.name.clone())
    }

    fn target(&self, lock: &Lock) -> Target {
        let (kind, keys) = match lock {
            Lock::Whole(Object::Instance, _) => ("instance", None),
            Lock::Whole(Object::Schema, _) => ("schema", None),
            Lock::Whole(Object::Outcome(writer), _) => ("outcome", Some(writer.to_string())),
            Lock::Whole(Object::Table(_), _) => ("table", None),
            Lock::Keys(_, Keys::One(key), _) => ("row", Some(literals(key))),
            Lock::Keys(_, keys, _) if *keys == Keys::ALL => ("table", Some("all".to_owned())),
            Lock::Keys(_, Keys::Range(range), _) => ("range", Some(range_text(range))),
        };
        let table = if let Object::Table(id) = lock.object() { Some(self.table_name(id)) } else { None };
        Target { kind, table, keys }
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
        let row = |LockInfo { owner, session, lock, blockers }| {
            let Target { kind, table, keys } = self.target(&lock);
            let status = if blockers.is_some() { "waiting" } else { "granted" };
            let blockers = blockers.as_deref().map(owners_text);
            let described =
                [kind.into(), table.into(), keys.into(), mode_name(&lock).into(), status.into(), blockers.into()];
            [number(owner), number(session)].into_iter().chain(described).collect()
        };
        let columns = ["owner", "session", "type", "table", "keys", "mode", "status", "blocked_by"];
        Output::table(&columns, self.engine.locks(LISTED_LOCKS_MAX).into_iter().map(row))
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
        let of_table = |table: &TableId| format!("table {:?}: {error}", self.table_name(*table));
        let (sqlstate, message) = match &error {
            EngineError::Deadlock { policy, waits } => (SqlState::DEADLOCK, self.deadlock_text(*policy, waits)),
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
