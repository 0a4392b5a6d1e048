//! PostgreSQL and MySQL as participants: all that the two have in common.
//!
//! Neither server remembers how a branch ended, and either may say "done" when it is not. So each branch that writes
//! also inserts a *receipt* into a table of ours. It is visible exactly if the branch has committed, and locked for as
//! long as the branch could still do so.
//!
//! - `branch` runs a branch on a connection from the `pool`, and `alone` a statement that commits by itself.
//! - `enlisted` looks after a branch on an application's connection.
//! - `finish` ends a branch, also one whose connection is lost.
//! - `waits` reads the lock views, `setup` runs the checks, and `stamps` notices a restore.
//!
//! `docs/databases.md` has the reasoning.

mod alone;
mod branch;
mod dialect;
mod enlisted;
mod finish;
pub mod names;
mod pool;
mod rows;
mod setup;
pub mod sql;
mod stamps;
pub mod url;
mod waits;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::{BoxFuture, select};
use parking_lot::Mutex;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::Parts;
use unanim_wal::Landmark;

use self::branch::Branch;
pub use self::dialect::{
    Blocker, Connection, Control, Dialect, Found, Prepared, Purpose, Reading, Session, Setup, Table, blocking, warning,
};
pub use self::names::Names;
use self::pool::{Lease, Pool};
pub use self::rows::Rows;
pub use self::url::Url;
use super::{Executed, Participant, Receipt, Scan, Stamped, Work};
use crate::ids::Run;
use crate::protocol::{PhaseTwo, Vote};
use crate::status::answer_in_time;
use crate::{ResourceName, Result};

const POOL_SIZE: usize = 32;
const POOL_SIZE_MAX: usize = 10_000;

/// These are beside the pool, so that a full one cannot starve phase two, recovery or the deadlock detector.
const CONTROL_CONNECTIONS: usize = 8;

const RECEIPTS_AT_ONCE: usize = 1_000;

pub struct Database {
    this: Weak<Self>,
    resource: ResourceName,
    url: String,
    dialect: Arc<dyn Dialect>,
    sessions: Pool,
    controls: Pool,
    /// Those that we are running or finishing.
    branches: Mutex<BTreeMap<Xid, Arc<Branch>>>,
    /// The tags of sessions that we could not end, because the server was unreachable.
    abandoned: Mutex<Vec<String>>,
    checks: setup::Checks,
    watch: waits::Watch,
}

impl Database {
    pub fn new<D: Dialect>(resource: &ResourceName, mut url: Url) -> Result<Arc<Self>> {
        let size = url.take(&["pool_size"]).map_or(Some(POOL_SIZE), |size| size.parse().ok());
        let bad_size = || url::invalid(format!("pool_size is a number from 1 to {POOL_SIZE_MAX}"));
        let size = size.filter(|size| (1..=POOL_SIZE_MAX).contains(size)).ok_or_else(bad_size)?;
        let checks = setup::Checks::new(url.take_flag(&["allow_data_loss"])?.unwrap_or(false));
        let dialect = Arc::new(D::new(resource, &mut url)?);
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            resource: resource.clone(),
            url: url.shown(if dialect.kind() == v1::DatabaseKind::Postgres { "postgres" } else { "mysql" }),
            sessions: Pool::new(dialect.clone(), Purpose::Session, size),
            controls: Pool::new(dialect.clone(), Purpose::Control, CONTROL_CONNECTIONS),
            dialect,
            branches: Mutex::default(),
            abandoned: Mutex::default(),
            checks,
            watch: waits::Watch::default(),
        }))
    }

    /// For a task that outlives its caller.
    fn this(&self) -> Arc<Self> {
        self.this.upgrade().expect("it is in use")
    }

    fn names(&self, xid: Xid) -> Names {
        let handle = self.dialect.handle(&xid);
        Names::new(xid, handle)
    }

    fn read<'a>(&self, text: &'a str) -> sql::Sql<'a> {
        let is_postgres = self.dialect.kind() == v1::DatabaseKind::Postgres;
        sql::Sql::new(
            text,
            if is_postgres { sql::Syntax::Postgres } else { sql::Syntax::Mysql { backslash_escapes: true } },
        )
    }

    /// Each such call has a time limit, so the queue for them always moves.
    async fn control<'a, T>(
        &self,
        call: impl for<'c> Fn(&'c mut (dyn Connection + 'a)) -> BoxFuture<'c, Result<T>>,
    ) -> Result<T> {
        let (lease, result) = self.controls.lease(self.controls.queue().await, call).await?;
        self.controls.hand_back(lease);
        result
    }

    /// Only for a session that is known to hold no branch. MariaDB loses a prepared one that is reset.
    fn recycle(&self, mut lease: Lease) {
        let this = self.this();
        tokio::spawn(async move {
            if answer_in_time(lease.reset()).await.unwrap_or(false) {
                this.sessions.hand_back(lease);
            }
        });
    }
}

#[async_trait]
impl Participant for Database {
    fn url(&self) -> String {
        self.url.clone()
    }

    async fn autocommit(
        &self,
        statement: v1::Statement,
        parts: Parts,
        timeout: Duration,
        clock: Timestamp,
    ) -> Result<(v1::StatementResult, Timestamp)> {
        Ok((self.run_alone(&statement, &parts, timeout).await?, clock))
    }

    async fn execute(&self, xid: Xid, work: Work, parts: Parts, clock: Timestamp) -> Result<Executed> {
        if let Some(options) = &work.start {
            self.start(xid.clone(), options, work.is_alone).await?;
        }
        let (result, wrote) = self.run(&*self.branch(&xid)?, &work, &parts).await?;
        Ok(Executed { result, wrote, identity: self.identity(), phase_two: PhaseTwo::Awaited, clock, vote: None })
    }

    async fn roll_back_to(&self, xid: Xid, savepoint: u64) -> Result<bool> {
        self.branch(&xid)?.go_back(savepoint).await
    }

    async fn prepare(&self, xid: Xid, clock: Timestamp) -> Result<Vote> {
        // The server takes no part in timestamps.
        Ok(match self.vote(self.branch(&xid)?).await? {
            Some(identity) => Vote::Prepared { timestamp: clock, identity },
            None => Vote::ReadOnly { timestamp: clock, ceiling: Timestamp::MAX },
        })
    }

    async fn commit_one_phase(&self, xid: Xid, range: RangeInclusive<Timestamp>, _: Vec<u8>) -> Result<Timestamp> {
        if range.is_empty() {
            return Err(Error::new(SqlState::XA_RETRY, "no timestamp is left"));
        }
        self.commit_alone(&*self.branch(&xid)?).await.map(|()| *range.start())
    }

    async fn outcome(&self, xid: Xid, _: Vec<u8>, identity: &[u8]) -> Result<Option<Timestamp>> {
        Ok(self.has_committed_alone(&self.names(xid), identity).await?.then_some(0))
    }

    async fn commit(&self, xid: Xid, _: Timestamp, identity: &[u8]) -> Result<()> {
        self.finish(xid, Some(identity)).await
    }

    async fn rollback(&self, xid: Xid) -> Result<()> {
        self.finish(xid, None).await
    }

    async fn forget(&self, _: Xid) -> Result<()> {
        Ok(())
    }

    async fn recover(&self) -> Result<Scan> {
        let (findings, identity) = match self.examine().await {
            Ok(findings) => (findings, Some(self.identity())),
            Err(error) if error.sqlstate() == SqlState::UNREACHABLE => return Err(error),
            // The table of receipts may be locked by somebody who waits for a branch that only we can end.
            Err(error) => {
                let problem = format!("its setup cannot be read: {}", error.message());
                (vec![blocking("setup", problem, "see who has locked the table unanim_receipts")], None)
            }
        };
        self.evict_abandoned();
        let prepared = self.control(|it| it.prepared()).await?;
        let branches = prepared.into_iter().map(|it| (it.xid, v1::BranchState::Prepared)).collect();
        Ok(Scan { branches, identity, clock: 0, findings })
    }

    async fn waits(&self, unless_version: Option<u64>) -> Result<v1::WaitsResponse> {
        self.watch(unless_version).await
    }

    async fn break_wait(&self, wait: u64, cycle: String) -> Result<()> {
        self.make_victim(wait, &cycle).await
    }

    fn sessions(&self) -> Vec<v1::Party> {
        self.parties()
    }

    async fn evict_runs(&self, log: u128, runs: &BTreeSet<Run>) -> Result<()> {
        let marks: Vec<_> = runs.iter().map(|&run| names::mark(&format!("{log:032x}"), run)).collect();
        self.control(|it| it.kill_marked(&marks)).await
    }

    async fn lost(&self) {
        select(Box::pin(self.sessions.broke.notified()), Box::pin(self.controls.broke.notified())).await;
    }

    fn contact(&self) -> Option<u64> {
        Some([&self.sessions, &self.controls].iter().map(|pool| pool.breaks.load(Ordering::Relaxed)).sum())
    }

    async fn stamp(&self, log: u128, known: Landmark, stamp: Option<Landmark>) -> Result<Option<Stamped>> {
        self.swap_stamp(log, known, stamp).await
    }

    async fn force(&self, xid: Xid, commit: bool) -> Result<()> {
        // Only our own names are known to be safe in SQL.
        if names::xid_of_key(&names::key(&xid)).as_ref() != Some(&xid) {
            let message = "that branch is another manager's; finish it with COMMIT PREPARED, XA COMMIT or the like";
            return Err(Error::new(SqlState::NOT_SUPPORTED, message));
        }
        self.finish(xid, commit.then_some(&[])).await
    }

    fn needs_operator(&self, text: &str) -> bool {
        self.read(text).is_administrative()
    }

    fn holds_readers(&self) -> bool {
        false
    }

    async fn check(&self) -> Result<Vec<v1::Finding>> {
        self.examine_thoroughly().await
    }

    async fn receipts(&self, prefix: &str, after: Option<&Xid>) -> Result<Vec<Receipt>> {
        let Some(Table { name: table, .. }) = self.table().await? else { return Ok(Vec::new()) };
        let after = after.map_or_else(|| prefix.to_owned(), names::key);
        let sql = format!(
            "SELECT branch, note FROM {table} WHERE branch > '{after}' AND branch < '{prefix}~' \
             ORDER BY branch LIMIT {RECEIPTS_AT_ONCE}"
        );
        let receipt = |row: Vec<String>| {
            Some(Receipt { xid: names::xid_of_key(row.first()?)?, is_one_phase: row.get(1)? == names::ONE_PHASE })
        };
        Ok(self.control(|it| it.rows(&sql)).await?.into_iter().filter_map(receipt).collect())
    }

    async fn discard_receipts(&self, branches: &[Xid]) -> Result<()> {
        let Some(table) = self.table().await?.filter(|_| !branches.is_empty()) else { return Ok(()) };
        let keys = branches.iter().map(|xid| format!("'{}'", names::key(xid))).collect::<Vec<_>>().join(",");
        self.control(|it| it.discard(&table.name, &keys)).await
    }

    async fn enlist(&self, xid: Xid, kind: v1::DatabaseKind, options: v1::BranchOptions) -> Result<v1::EnlistResponse> {
        self.expect_connection(xid, kind, &options).await
    }

    async fn vet(&self, xid: Xid) -> Result<PhaseTwo> {
        self.accept_connection(&*self.branch(&xid)?).await
    }
}
