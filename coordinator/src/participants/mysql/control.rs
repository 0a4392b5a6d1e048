//! A connection that looks at the server, and finishes other connections' branches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use unanim_proto::{Error, SqlState, Xid, v1};

use super::{Thread, has_number, quoted, script};
use crate::Result;
use crate::participants::database::{Blocker, Control, Found, Prepared, Setup, names};

/// InnoDB refreshes its views of transactions only if nobody has read them for 100 ms.
const READ_GAP: Duration = Duration::from_millis(115);

/// When this process may next read those views on a server, through any of its resources there.
pub struct LastRead(Arc<tokio::sync::Mutex<Instant>>);

impl LastRead {
    pub fn of(host: &str, port: u16) -> Self {
        type Servers = BTreeMap<(String, u16), Arc<tokio::sync::Mutex<Instant>>>;
        static SERVERS: Mutex<Servers> = Mutex::new(BTreeMap::new());
        Self(SERVERS.lock().entry((host.to_owned(), port)).or_insert_with(|| Arc::new(Instant::now().into())).clone())
    }
}

impl Thread {
    /// Reads a row of XA RECOVER. A branch that a coordinator made in another database of the server is left out.
    fn read_prepared(&self, row: Vec<Vec<u8>>) -> Option<Prepared> {
        let [format, gtrid_length, _, data] = row.try_into().ok()?;
        let [format, gtrid_length] = [format, gtrid_length].map(|it| String::from_utf8_lossy(&it).parse::<i32>().ok());
        let (gtrid, bqual) = data.split_at_checked(gtrid_length?.try_into().ok()?)?;
        let (format, text) = (format?, String::from_utf8_lossy(bqual));
        let ours = match text.split('.').collect::<Vec<_>>()[..] {
            [resource, mark, _] if format == Xid::COORDINATOR_FORMAT => {
                names::xid_of_key(&format!("{}:{resource}", String::from_utf8_lossy(gtrid))).map(|xid| (xid, mark))
            }
            _ => None,
        };
        let xid = match ours {
            Some((xid, mark)) => Some(xid).filter(|_| mark == self.place.mark)?,
            // Whatever it looks like, it must not pass for one of ours.
            None if format == Xid::COORDINATOR_FORMAT => Xid::new(0, gtrid, bqual).ok()?,
            None => Xid::new(format, gtrid, bqual).ok()?,
        };
        let handle = format!("X'{}',X'{}',{format}", hex::encode(gtrid), hex::encode(bqual));
        Some(Prepared { xid, handle, may_finish: true })
    }

    async fn kill_session(&mut self, session: u64) -> Result<()> {
        match self.run(&format!("KILL CONNECTION {session}")).await {
            // It has gone by itself.
            Err(error) if has_number(&error, &[1094]) => Ok(()),
            killed => killed,
        }
    }

    async fn read_lock_waits(&mut self) -> Result<Option<Vec<Vec<String>>>> {
        if !self.is_mariadb {
            let thread =
                |role| format!("JOIN performance_schema.threads {role} ON {role}.THREAD_ID = {role}_THREAD_ID");
            let sql = format!(
                "SELECT requesting.PROCESSLIST_ID, blocking.PROCESSLIST_ID FROM performance_schema.data_lock_waits {} {} \
                 ORDER BY 1, 2",
                thread("requesting"),
                thread("blocking")
            );
            return self.query(&sql).await.map(Some);
        }
        // The views are fresh exactly if they show our own transaction running this very query.
        let nonce = names::secret();
        let sql = format!(
            "START TRANSACTION WITH CONSISTENT SNAPSHOT; \
             SELECT '{nonce}', 0 FROM information_schema.INNODB_TRX \
             WHERE trx_mysql_thread_id = CONNECTION_ID() AND trx_query LIKE '%{nonce}%' \
             UNION SELECT waiter.trx_mysql_thread_id, blocker.trx_mysql_thread_id \
             FROM information_schema.INNODB_LOCK_WAITS \
             JOIN information_schema.INNODB_TRX waiter ON waiter.trx_requested_lock_id = requested_lock_id \
                 AND waiter.trx_id = requesting_trx_id \
             JOIN information_schema.INNODB_TRX blocker ON blocker.trx_id = blocking_trx_id ORDER BY 1, 2"
        );
        let rows = self.query(&sql).await;
        self.run("COMMIT").await?;
        Ok(Some(rows?).filter(|rows| rows.iter().any(|row| row.contains(&nonce))))
    }
}

#[async_trait]
impl Control for Thread {
    async fn examine(&mut self, create: bool) -> Result<Setup> {
        self.read_setup(create).await
    }

    async fn survey(&mut self, table: Option<&str>) -> Result<Vec<v1::Finding>> {
        self.read_catalog(table).await
    }

    async fn prepared(&mut self) -> Result<Vec<Prepared>> {
        // MySQL reports the missing privilege as a fatal error in a branch.
        let rows = self.query_bytes("XA RECOVER").await.map_err(|error| match has_number(&error, &[1401]) {
            true => Error::new(SqlState::NOT_ALLOWED, "XA RECOVER needs the privilege XA_RECOVER_ADMIN"),
            false => error,
        });
        Ok(rows?.into_iter().filter_map(|row| self.read_prepared(row)).collect())
    }

    async fn finish(&mut self, handle: &str, commit: bool) -> Result<()> {
        if commit {
            self.run(&format!("XA COMMIT {handle}")).await
        } else {
            self.undo(&format!("XA ROLLBACK {handle}"), SqlState::XA_FORCED_COMMIT).await
        }
    }

    /// A thread that is closing is marked as killed, and then leaves the process list, before InnoDB lets go.
    async fn has_detached(&mut self) -> Result<bool> {
        let status = match self.query("SHOW ENGINE INNODB STATUS").await {
            // Then the margin has to do.
            Err(error) if error.sqlstate() == SqlState::NOT_ALLOWED => return Ok(true),
            status => status?.concat().concat(),
        };
        let living =
            self.query("SELECT ID FROM information_schema.PROCESSLIST WHERE COMMAND <> 'Killed'").await?.concat();
        let is_prepared = |it: &&str| it.lines().next().is_some_and(|heading| heading.contains("(PREPARED)"));
        let prepared = status.split("\n---TRANSACTION ").skip(1).filter(is_prepared);
        let mut owners = prepared.filter_map(|it| it.split_once(" thread id ")?.1.split(',').next());
        Ok(owners.all(|owner| living.iter().any(|it| it == owner)))
    }

    async fn find(&mut self, tag: &str) -> Result<Option<u64>> {
        Ok(self.query(&format!("SELECT IS_USED_LOCK('{tag}')")).await?.concat().concat().parse().ok())
    }

    async fn kill(&mut self, tag: &str) -> Result<bool> {
        let Some(session) = self.find(tag).await? else { return Ok(false) };
        self.kill_session(session).await.map(|()| true)
    }

    async fn kill_marked(&mut self, marks: &[String]) -> Result<()> {
        let held: Vec<_> =
            marks.iter().map(|mark| format!("IS_USED_LOCK({}) = ID", script::marker(mark, "ID"))).collect();
        let sql = format!("SELECT ID FROM information_schema.PROCESSLIST WHERE {}", held.join(" OR "));
        for session in self.query(&sql).await?.concat().iter().filter_map(|it| it.parse().ok()) {
            self.kill_session(session).await?;
        }
        Ok(())
    }

    async fn objection_to(&mut self, session: u64, _: &str) -> Result<Option<String>> {
        let list = "information_schema.PROCESSLIST";
        let sql = format!(
            "SELECT USER, DB, (SELECT USER FROM {list} WHERE ID = CONNECTION_ID()) FROM {list} WHERE ID = {session}"
        );
        let grants = self.query("SHOW GRANTS").await?.concat();
        let may_kill = |grant: &String| {
            let rights = grant.split_once(" ON *.* ").map_or("", |(rights, _)| rights);
            ["ALL PRIVILEGES", "SUPER", "CONNECTION ADMIN", "CONNECTION_ADMIN"].iter().any(|it| rights.contains(it))
        };
        Ok(match &self.query(&sql).await?.concat()[..] {
            [_, database, _] if quoted(database) != self.place.database => {
                Some(format!("its database is {database:?}, and the resource's is {}", self.place.database))
            }
            [theirs, _, ours] if theirs == ours || grants.iter().any(may_kill) => None,
            _ => Some("it is of another user, so the coordinator's needs PROCESS and CONNECTION ADMIN".to_owned()),
        })
    }

    async fn receipt(&mut self, table: &str, key: &str) -> Result<Found> {
        match self.query(&format!("SELECT note FROM {table} WHERE branch = '{key}' FOR UPDATE NOWAIT")).await {
            Err(error) if error.sqlstate() == SqlState::LOCK_NOT_AVAILABLE => Ok(Found::Uncommitted),
            rows => Ok(rows?.concat().first().map_or(Found::Nothing, |note| names::read_note(note))),
        }
    }

    async fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        self.query(sql).await
    }

    async fn discard(&mut self, table: &str, keys: &str) -> Result<()> {
        // A scan of the table would wait for the receipts of prepared branches.
        self.run(&format!("DELETE receipts FROM {table} receipts FORCE INDEX (PRIMARY) WHERE branch IN ({keys})")).await
    }

    async fn lock_waits(&mut self) -> Result<Vec<(u64, Blocker)>> {
        let mut next_read = self.place.last_read.0.clone().lock_owned().await;
        sleep_until(*next_read).await;
        let rows = self.read_lock_waits().await;
        // If somebody else reads them too, we must get out of step.
        let is_stale = matches!(rows, Ok(None));
        *next_read = Instant::now() + READ_GAP + READ_GAP.mul_f64(if is_stale { fastrand::f64() } else { 0.0 });
        let wait = |row: Vec<String>| {
            let [waiter, blocker] = <[String; 2]>::try_from(row).ok()?.map(|it| it.parse().ok().filter(|&id| id > 0));
            Some((waiter?, Blocker::Session(blocker?)))
        };
        Ok(rows?.into_iter().flatten().filter_map(wait).collect())
    }
}
