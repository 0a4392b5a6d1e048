//! The statements that we send around a user's.

use unanim_proto::v1;

use crate::participants::database::Names;
use crate::participants::database::names::TWO_PHASE;

/// In UTC, a TIMESTAMP is an exact instant also where the clocks go back.
pub const SETTINGS: &str = "SET NAMES utf8mb4, time_zone = '+00:00', autocommit = 1, completion_type = 0";

/// At this level a look for a missing receipt locks no gap. The default wait for a global read lock is a day.
pub const CONTROL: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; \
                           SET lock_wait_timeout = 1, innodb_lock_wait_timeout = 1, sql_select_limit = DEFAULT";

/// A reset sets these back to zero.
pub const WRITES: &str =
    "SHOW SESSION STATUS WHERE Variable_name IN ('Handler_write', 'Handler_update', 'Handler_delete') AND Value <> '0'";

/// A named lock is a tag that any account can look up.
pub fn tag(tag: &str) -> String {
    format!("DO IS_USED_LOCK('{tag}') IS NULL AND GET_LOCK('{tag}', 0)")
}

/// Named locks cannot be listed. But this one can be looked up for each session, by whoever knows only the run.
pub fn marker(mark: &str, session: &str) -> String {
    format!("CONCAT('unanim:{mark}:', {session})")
}

/// Without it, REPEATABLE READ lets a transaction overwrite a change that it has not seen.
fn needs_snapshot_isolation(options: &v1::BranchOptions) -> bool {
    options.isolation() == v1::IsolationLevel::Snapshot && !options.read_only
}

pub fn begin(names: &Names, options: &v1::BranchOptions) -> Vec<String> {
    let level = match options.isolation() {
        v1::IsolationLevel::Unspecified => None,
        v1::IsolationLevel::ReadUncommitted => Some("ISOLATION LEVEL READ UNCOMMITTED"),
        v1::IsolationLevel::ReadCommitted => Some("ISOLATION LEVEL READ COMMITTED"),
        v1::IsolationLevel::RepeatableRead | v1::IsolationLevel::Snapshot => Some("ISOLATION LEVEL REPEATABLE READ"),
        v1::IsolationLevel::Serializable => Some("ISOLATION LEVEL SERIALIZABLE"),
    };
    let modes: Vec<_> = level.into_iter().chain(options.read_only.then_some("READ ONLY")).collect();
    let statements = [
        Some(format!("{}, GET_LOCK({}, 0)", tag(&names.tag), marker(&names.mark, "CONNECTION_ID()"))),
        needs_snapshot_isolation(options).then(|| "SET innodb_snapshot_isolation = ON".to_owned()),
        (!modes.is_empty()).then(|| format!("SET TRANSACTION {}", modes.join(", "))),
        Some(format!("XA START {}", names.handle)),
    ];
    statements.into_iter().flatten().collect()
}

/// Tags the session again, in case the user has released all locks, and writes the receipt.
pub fn sign(names: &Names, table: &str, note: &str) -> Vec<String> {
    let receipt = format!("INSERT INTO {table} VALUES ('{}', '{note}')", names.key);
    // XA END would fail too, but outside a branch the insert would have committed by then.
    let is_in_branch = ["SAVEPOINT unanim", "RELEASE SAVEPOINT unanim"].map(str::to_owned);
    [&is_in_branch[..], &[tag(&names.tag), receipt, format!("XA END {}", names.handle)]].concat()
}

pub fn prepare(names: &Names, table: &str) -> Vec<String> {
    [sign(names, table, TWO_PHASE), vec![format!("XA PREPARE {}", names.handle)]].concat()
}

/// The ROLLBACK fails while the connection holds a branch.
pub fn leave(names: &Names, options: &v1::BranchOptions) -> Vec<String> {
    let restore = needs_snapshot_isolation(options).then(|| "SET innodb_snapshot_isolation = DEFAULT".to_owned());
    let release = format!("DO RELEASE_LOCK('{}'), RELEASE_LOCK({})", names.tag, marker(&names.mark, "CONNECTION_ID()"));
    let statements = ["ROLLBACK AND NO CHAIN NO RELEASE".to_owned(), release];
    statements.into_iter().chain(restore).collect()
}

/// The settings that end a session's work if we vanish. The server's own stay if they are lower.
pub fn limits(milliseconds: u64, is_mariadb: bool) -> String {
    let (milliseconds, seconds) = (milliseconds.max(1), milliseconds.div_ceil(1_000).max(1));
    // To MySQL the least of a signed and an unsigned number is a decimal, which these do not take.
    let at_most = |name: &str| format!("{name} = CAST(LEAST(@@{name}, {seconds}) AS UNSIGNED)");
    let mut limits = ["wait_timeout", "lock_wait_timeout", "innodb_lock_wait_timeout"].map(at_most).to_vec();
    let lowest = |name: &str, limit: String| format!("LEAST(IF(@@{name} > 0, @@{name}, {limit}), {limit})");
    limits.push(if is_mariadb {
        format!("max_statement_time = {}", lowest("max_statement_time", (milliseconds as f64 / 1e3).to_string()))
    } else {
        // This holds only for queries.
        format!("max_execution_time = CAST({} AS UNSIGNED)", lowest("max_execution_time", milliseconds.to_string()))
    });
    format!("SET {}", limits.join(", "))
}
