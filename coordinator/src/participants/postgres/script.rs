//! The statements that we send around a user's.

use unanim_proto::v1;

use super::{Backend, number};
use crate::Result;
use crate::participants::database::Names;
use crate::participants::database::names::TWO_PHASE;

/// How long a setting lasts. On our own connections the tag and the role must outlast the prepare, for phase two. An
/// application's connection must be left as it was.
type Scope = &'static str;
pub const SESSION: Scope = "SESSION";
pub const LOCAL: Scope = "LOCAL";

pub const CONTROL: &str = "SET default_transaction_isolation = 'read committed'; SET lock_timeout = '1s'; \
                           SET statement_timeout = '3s'";

/// With [`UNLOCK`], all of `DISCARD ALL` but for the cached statements.
pub const RESET: &str = "CLOSE ALL; RESET SESSION AUTHORIZATION; RESET ROLE; RESET ALL; UNLISTEN *; DISCARD TEMP; \
                         DISCARD SEQUENCES";

/// It returns whether users have prepared any statements of their own. Planning it takes longer than a transfer does.
pub const UNLOCK: &str = "SELECT EXISTS (SELECT FROM pg_catalog.pg_prepared_statements WHERE from_sql), \
                          pg_catalog.pg_advisory_unlock_all()";

/// Fails on a connection that is dead, or in a transaction that has failed.
pub const LEAVE: &str = "SELECT";

/// Unlike a prepare, a plain commit obeys this setting.
pub const FORCE_SYNC: &str = "SELECT pg_catalog.set_config('synchronous_commit', 'on', false) \
                              WHERE pg_catalog.current_setting('synchronous_commit') = 'off'";

/// Whether the branch has changes, and whether it is serializable. A write to a foreign table takes no transaction id.
pub const READING: &str = "\
    SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL OR EXISTS (SELECT FROM pg_catalog.pg_foreign_table) \
        AND EXISTS (SELECT FROM pg_catalog.pg_locks JOIN pg_catalog.pg_foreign_table ON ftrelid = relation \
                    WHERE pid = pg_catalog.pg_backend_pid() AND mode <> 'AccessShareLock'), \
        pg_catalog.current_setting('transaction_isolation') = 'serializable'";

/// It takes no snapshot, so a `LOCK TABLE` can still come before that.
pub fn begin(names: &Names, options: &v1::BranchOptions, scope: Scope) -> Vec<String> {
    let level = match options.isolation() {
        v1::IsolationLevel::Unspecified => "",
        v1::IsolationLevel::ReadUncommitted => " ISOLATION LEVEL READ UNCOMMITTED",
        v1::IsolationLevel::ReadCommitted => " ISOLATION LEVEL READ COMMITTED",
        v1::IsolationLevel::RepeatableRead | v1::IsolationLevel::Snapshot => " ISOLATION LEVEL REPEATABLE READ",
        v1::IsolationLevel::Serializable => " ISOLATION LEVEL SERIALIZABLE",
    };
    let mode = if options.read_only { " READ ONLY" } else { "" };
    let tag = format!("SET {scope} application_name = '{}'", names.tag);
    vec![format!("BEGIN{level}{mode}"), tag, format!("SET LOCAL unanim.branch = '{}'", names.key)]
}

/// Runs the deferred triggers, goes back to our own role, and writes the receipt.
///
/// This is also the guard. PREPARE and COMMIT report no error in a transaction that has failed or ended, but the insert
/// does: it fails in the one, and finds no key in any transaction but the one that we began.
pub fn sign(names: &Names, table: &str, note: &str, scope: Scope) -> Vec<String> {
    let key = format!("CASE pg_catalog.current_setting('unanim.branch', true) WHEN '{0}' THEN '{0}' END", names.key);
    vec![
        format!("SET {scope} application_name = '{}'", names.tag),
        "SET CONSTRAINTS ALL IMMEDIATE".into(),
        format!("SET {scope} SESSION AUTHORIZATION DEFAULT"),
        format!("SET {scope} role TO DEFAULT"),
        format!("INSERT INTO {table} VALUES ({key}, '{note}')"),
    ]
}

pub fn prepare(names: &Names, table: &str, scope: Scope) -> Vec<String> {
    [sign(names, table, TWO_PHASE, scope), vec![format!("PREPARE TRANSACTION {}", names.handle)]].concat()
}

/// The settings that end a session's work if we vanish.
#[derive(Default)]
pub struct Limits {
    /// Each with the server's own value in milliseconds, which stays if it is lower. Zero is none.
    timeouts: Vec<(String, u64)>,
    /// Whether the server can notice a closed socket during a statement.
    checks_socket: bool,
}

const CHECK_SOCKET: &str = "client_connection_check_interval = 500";

impl Limits {
    pub async fn read(backend: &Backend) -> Result<Self> {
        let sql = "SELECT name, setting FROM pg_catalog.pg_settings \
                   WHERE name IN ('statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout')";
        let rows = backend.query(sql).await?.into_iter().filter_map(|row| <[String; 2]>::try_from(row).ok());
        let timeouts = rows.map(|[name, setting]| Ok((name, number(&setting)?))).collect::<Result<_>>()?;
        Ok(Self { timeouts, checks_socket: backend.run(&format!("SET {CHECK_SOCKET}; RESET ALL")).await.is_ok() })
    }

    pub fn apply(&self, scope: Scope, milliseconds: u64) -> impl Iterator<Item = String> {
        let ours = milliseconds.clamp(1, i32::MAX as u64);
        let looser = self.timeouts.iter().filter(move |&&(_, own)| own == 0 || own > ours);
        let settings = looser.map(move |(name, _)| format!("{name} = {ours}"));
        settings
            .chain(self.checks_socket.then(|| CHECK_SOCKET.into()))
            .map(move |setting| format!("SET {scope} {setting}"))
    }
}
