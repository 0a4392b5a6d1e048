//! What differs between PostgreSQL and MySQL.

use std::time::Duration;

use async_trait::async_trait;
use unanim_proto::{Xid, v1};
use unanim_rpc::Parts;

use super::{Names, Url};
use crate::{ResourceName, Result};

/// A family of databases, with the settings to reach one of them.
#[async_trait]
pub trait Dialect: Send + Sync + 'static {
    /// Takes the URL's remaining parameters, or refuses them.
    fn new(resource: &ResourceName, url: &mut Url) -> Result<Self>
    where
        Self: Sized;

    fn kind(&self) -> v1::DatabaseKind;

    /// [`Names::handle`] for a new branch.
    fn handle(&self, xid: &Xid) -> String;

    /// The statements for an enlisted connection.
    fn script(&self, names: &Names, table: &str, options: &v1::BranchOptions) -> v1::EnlistResponse;

    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>>;
}

/// A connection serves either as a [`Session`] or for [`Control`], for life. After 08006 it must be dropped.
pub trait Connection: Session + Control {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Session,
    Control,
}

/// Runs users' statements, and the branch around them.
#[async_trait]
pub trait Session: Send {
    /// The number by which the server's views know it.
    fn id(&self) -> u64;

    async fn begin(&mut self, names: &Names, options: &v1::BranchOptions) -> Result<()>;

    /// Returns whether the branch seems to have changes. [`Self::confirm_reading`] makes sure if not.
    async fn execute(&mut self, statement: &v1::Statement, parts: &Parts) -> Result<(v1::StatementResult, bool)>;

    /// Runs savepoint statements of our own.
    async fn savepoints(&mut self, sql: &str) -> Result<()>;

    async fn confirm_reading(&mut self) -> Result<Reading>;

    /// Does all that could refuse a commit in one phase, and writes the receipt.
    async fn sign(&mut self, names: &Names, table: &str) -> Result<()>;

    /// Commits a branch that has only read.
    async fn release(&mut self, names: &Names) -> Result<()>;

    /// Commits a branch that is signed. An error is 08007 unless it has certainly not committed.
    async fn commit_alone(&mut self, names: &Names) -> Result<()>;

    /// Writes the receipt and prepares.
    async fn prepare(&mut self, names: &Names, table: &str) -> Result<()>;

    /// Rolls back a branch that is not prepared. XA007 says that some of its changes stay.
    async fn abandon(&mut self, names: &Names) -> Result<()>;

    /// Gets ready for [`Self::run_alone`].
    async fn begin_alone(&mut self, tag: &str, timeout: Duration) -> Result<()>;

    async fn run_alone(&mut self, statement: &v1::Statement, parts: &Parts) -> Result<v1::StatementResult>;

    /// Clears what users' statements have left behind, and says whether that worked. It must hold no branch.
    async fn reset(&mut self) -> Result<bool>;
}

pub enum Reading {
    /// It has changes after all.
    Wrote,
    /// It has none, and keeps its locks and its snapshot.
    Open,
    /// It had none, and has committed.
    Ended,
}

/// Looks at the server and at other connections' branches. Each call can be repeated.
#[async_trait]
pub trait Control: Send {
    /// The checks that are quick. With `create`, it makes our table if that is missing.
    async fn examine(&mut self, create: bool) -> Result<Setup>;

    /// The checks that read the whole catalog.
    async fn survey(&mut self, table: Option<&str>) -> Result<Vec<v1::Finding>>;

    async fn prepared(&mut self) -> Result<Vec<Prepared>>;

    /// Commits or rolls back a prepared branch, here or on its own connection. XAE04 says that the server would not
    /// let this connection have it, and XA007 that some of its changes stay although it is rolled back.
    async fn finish(&mut self, handle: &str, commit: bool) -> Result<()>;

    /// Whether the connections that have ended have let go of their prepared branches.
    async fn has_detached(&mut self) -> Result<bool>;

    /// The session with a [tag](Names::tag).
    async fn find(&mut self, tag: &str) -> Result<Option<u64>>;

    /// Tells the session with a tag to end, and returns whether there was one.
    async fn kill(&mut self, tag: &str) -> Result<bool>;

    /// Tells all sessions with one of these [marks](Names::mark) to end.
    async fn kill_marked(&mut self, marks: &[String]) -> Result<()>;

    /// Why we could not finish a branch of an application's session, if so.
    async fn objection_to(&mut self, session: u64, table: &str) -> Result<Option<String>>;

    /// Looks for a receipt, also for one that is not committed.
    async fn receipt(&mut self, table: &str, key: &str) -> Result<Found>;

    /// Runs a query of our own, and returns its rows as text.
    async fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>>;

    /// `keys` is a list in SQL.
    async fn discard(&mut self, table: &str, keys: &str) -> Result<()>;

    /// Which session waits for whom. It has none if the server cannot say just now.
    async fn lock_waits(&mut self) -> Result<Vec<(u64, Blocker)>>;
}

#[derive(Default)]
pub struct Setup {
    /// Absent if it is missing.
    pub table: Option<Table>,
    /// The settings with which the server could lose what it has acknowledged.
    pub hazards: Vec<v1::Finding>,
    pub findings: Vec<v1::Finding>,
    /// How many branches can be prepared at once, if there is a limit.
    pub prepared_max: Option<usize>,
}

#[derive(Clone)]
pub struct Table {
    /// Quoted, with its schema.
    pub name: String,
    /// Drawn when the table is made, so that a missing receipt is not mistaken for a lost table.
    pub identity: Vec<u8>,
}

pub struct Prepared {
    pub xid: Xid,
    pub handle: String,
    pub may_finish: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Nothing,
    /// A branch has written it, and has not ended.
    Uncommitted,
    OnePhase,
    TwoPhase,
}

pub enum Blocker {
    Session(u64),
    Prepared(Xid),
}

pub fn blocking(check: &str, problem: impl Into<String>, fix: impl Into<String>) -> v1::Finding {
    v1::Finding { check: check.to_owned(), blocking: true, problem: problem.into(), fix: fix.into() }
}

pub fn warning(check: &str, problem: impl Into<String>, fix: impl Into<String>) -> v1::Finding {
    v1::Finding { blocking: false, ..blocking(check, problem, fix) }
}
