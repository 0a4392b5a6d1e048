//! A connection that looks at the server, and finishes other connections' branches.

use async_trait::async_trait;
use futures_util::future::join;
use unanim_proto::{SqlState, v1};

use super::{Backend, number, xid_of_gid};
use crate::Result;
use crate::participants::database::{Blocker, Control, Found, Prepared, Setup, names};

const IS_SUPERUSER: &str = "pg_catalog.current_setting('is_superuser') = 'on'";

/// A prepared transaction has no process, so it is found through the transaction id that a row's waiter asks for.
const LOCK_WAITS: &str = "\
    SELECT pid, blocker, gid \
    FROM pg_catalog.pg_locks CROSS JOIN pg_catalog.unnest(pg_catalog.pg_blocking_pids(pid)) AS blocker \
    LEFT JOIN pg_catalog.pg_prepared_xacts ON blocker = 0 AND transaction = transactionid \
    WHERE NOT granted ORDER BY 1, 2";

/// The sessions with a tag.
fn tagged(tag: &str) -> String {
    format!("pg_catalog.pg_stat_activity WHERE application_name = '{tag}' AND datname = pg_catalog.current_database()")
}

#[async_trait]
impl Control for Backend {
    async fn examine(&mut self, create: bool) -> Result<Setup> {
        self.read_setup(create).await
    }

    async fn survey(&mut self, table: Option<&str>) -> Result<Vec<v1::Finding>> {
        self.read_catalog(table).await
    }

    async fn prepared(&mut self) -> Result<Vec<Prepared>> {
        // The view has all databases, but a branch can be finished only from its own.
        let sql = format!(
            "SELECT gid, pg_catalog.quote_literal(gid), owner = current_user OR {IS_SUPERUSER} \
             FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()"
        );
        let prepared = |row: Vec<String>| {
            let [gid, handle, may_finish] = row.try_into().ok()?;
            Some(Prepared { xid: xid_of_gid(&gid)?, handle, may_finish: may_finish == "t" })
        };
        Ok(self.query(&sql).await?.into_iter().filter_map(prepared).collect())
    }

    async fn finish(&mut self, handle: &str, commit: bool) -> Result<()> {
        let sql = format!("{} PREPARED {handle}", if commit { "COMMIT" } else { "ROLLBACK" });
        // On the branch's own connection the reset rides behind it.
        let (finished, cleared) = join(self.run(&sql), self.clear()).await;
        self.visit.is_cleared = cleared.unwrap_or(false);
        match finished {
            // It is gone, or another session is busy with it.
            Err(error) if matches!(error.sqlstate(), SqlState::UNDEFINED_OBJECT | SqlState::WRONG_STATE) => {
                Err(error.leading_to(SqlState::XA_UNKNOWN_XID, "cannot finish the branch"))
            }
            other => other,
        }
    }

    async fn has_detached(&mut self) -> Result<bool> {
        Ok(true)
    }

    async fn find(&mut self, tag: &str) -> Result<Option<u64>> {
        // The workers of a parallel query have its name too.
        let [pid] = self.row(&format!("SELECT min(coalesce(leader_pid, pid)) FROM {}", tagged(tag))).await?;
        Ok(pid.parse().ok())
    }

    async fn kill(&mut self, tag: &str) -> Result<bool> {
        Ok(!self.query(&format!("SELECT pg_catalog.pg_terminate_backend(pid) FROM {}", tagged(tag))).await?.is_empty())
    }

    async fn kill_marked(&mut self, marks: &[String]) -> Result<()> {
        self.run(&format!(
            "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity \
             WHERE application_name ~ '^unanim:.*:({})$' AND datname = pg_catalog.current_database()",
            marks.join("|")
        ))
        .await
    }

    async fn objection_to(&mut self, session: u64, table: &str) -> Result<Option<String>> {
        let sql = format!(
            "SELECT usename, current_user, usename = current_user OR {IS_SUPERUSER}, \
                    pg_catalog.has_table_privilege(usename, $1::text, 'INSERT') \
             FROM pg_catalog.pg_stat_activity WHERE pid = {session}"
        );
        let Some(row) = self.client.query_opt(&sql, &[&table]).await? else { return Ok(Some("it has closed".into())) };
        let (theirs, ours): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
        Ok(match (row.try_get(2)?, row.try_get(3)?) {
            (false, _) => {
                Some(format!("its role is {theirs:?}, and the coordinator's is {ours:?}, which is no superuser"))
            }
            (_, false) => Some(format!("its role {theirs:?} needs INSERT on {table}")),
            _ => None,
        })
    }

    async fn receipt(&mut self, table: &str, key: &str) -> Result<Found> {
        // An insert waits for an uncommitted row, which a query would not see.
        let sql = format!(
            "BEGIN; SET LOCAL lock_timeout = 20; INSERT INTO {table} VALUES ('{key}', '') ON CONFLICT DO NOTHING; \
             SELECT note FROM {table} WHERE branch = '{key}' AND note <> ''; ROLLBACK"
        );
        match self.query(&sql).await {
            Ok(rows) => Ok(rows.iter().flatten().next().map_or(Found::Nothing, |note| names::read_note(note))),
            Err(error) => {
                self.run("ROLLBACK").await?;
                if error.sqlstate() == SqlState::LOCK_NOT_AVAILABLE { Ok(Found::Uncommitted) } else { Err(error) }
            }
        }
    }

    async fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        self.query(sql).await
    }

    async fn discard(&mut self, table: &str, keys: &str) -> Result<()> {
        // If this is lost, they are discarded again.
        self.run(&format!("SET LOCAL synchronous_commit = off; DELETE FROM {table} WHERE branch IN ({keys})")).await
    }

    async fn lock_waits(&mut self) -> Result<Vec<(u64, Blocker)>> {
        let wait = |row: Vec<String>| {
            let [waiter, blocker, gid] = row.try_into().ok()?;
            let blocker = match number(&blocker).ok()? {
                0 => Blocker::Prepared(xid_of_gid(&gid)?),
                session => Blocker::Session(session),
            };
            Some((number(&waiter).ok()?, blocker))
        };
        Ok(self.query(LOCK_WAITS).await?.into_iter().filter_map(wait).collect())
    }
}
