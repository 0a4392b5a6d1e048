//! The databases that take part in transactions, behind one trait.

mod database;
mod mysql;
mod node;
mod postgres;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::{ConnectOptions, Exchange, GrpcConnector, Parts};
use unanim_wal::Landmark;

pub use self::database::url;
use self::database::{Database, Url};
pub use self::node::NodeParticipant;
use crate::ids::Run;
use crate::protocol::{PhaseTwo, Vote};
use crate::{ResourceName, Result};

/// A statement for a branch.
pub struct Work {
    /// If set, the branch is started first.
    pub start: Option<v1::BranchOptions>,
    /// Whether the transaction has no branch elsewhere, and so holds nothing that others could wait for.
    pub is_alone: bool,
    /// Unless empty, the numbers of all savepoints. Those that are new to the branch are set first.
    pub savepoints: Vec<u64>,
    pub statement: v1::Statement,
    /// Whether the branch may prepare right after it.
    pub may_prepare: bool,
    /// The W3C trace context of the branch, if it has one.
    pub traceparent: String,
}

/// A statement's result within a branch.
pub struct Executed {
    pub result: v1::StatementResult,
    /// Whether the branch has changed anything so far. If in doubt, true.
    pub wrote: bool,
    /// The database's identity. Empty if it cannot say later whether it committed in one phase.
    pub identity: Vec<u8>,
    pub phase_two: PhaseTwo,
    pub clock: Timestamp,
    /// Set if the branch has prepared.
    pub vote: Option<Vote>,
}

pub struct Scan {
    /// All that are prepared or forced, whoever they belong to.
    pub branches: Vec<(Xid, v1::BranchState)>,
    /// As in [`Executed`]. `None` if it cannot be read just now.
    pub identity: Option<Vec<u8>>,
    pub clock: Timestamp,
    pub findings: Vec<v1::Finding>,
}

/// What a database says when it is shown the landmark that it once gave.
pub struct Stamped {
    pub identity: Vec<u8>,
    pub has_gone_back: bool,
    /// The stamp that it had from our log.
    pub stamp: Option<Landmark>,
    /// Its own, by now.
    pub landmark: Landmark,
}

/// A branch's proof that it has committed, in a database that would not remember that by itself.
pub struct Receipt {
    pub xid: Xid,
    pub is_one_phase: bool,
}

/// A resource manager, as the coordinator sees it.
///
/// Calls for one branch reach it in the order in which they are first polled, also if the future of an earlier one was
/// dropped. A branch that is not prepared must not outlive the loss of the coordinator. `clock` is the coordinator's
/// hybrid logical clock. The rows of a large result go ahead to `parts`.
#[async_trait]
pub trait Participant: Send + Sync + 'static {
    /// Where it is, for people. It holds no secret.
    fn url(&self) -> String;

    /// Runs a statement that commits by itself, and returns the participant's clock too.
    async fn autocommit(
        &self,
        statement: v1::Statement,
        parts: Parts,
        timeout: Duration,
        clock: Timestamp,
    ) -> Result<(v1::StatementResult, Timestamp)>;

    /// Runs a statement in a branch. 08006 says that the branch is lost.
    async fn execute(&self, xid: Xid, work: Work, parts: Parts, clock: Timestamp) -> Result<Executed>;

    /// Takes a branch back to a savepoint, and says whether it still has changes.
    async fn roll_back_to(&self, xid: Xid, savepoint: u64) -> Result<bool>;

    /// Ends the branch and asks for its vote. Any error is a "no", though the branch may be prepared all the same.
    async fn prepare(&self, xid: Xid, clock: Timestamp) -> Result<Vote>;

    /// Ends the branch and commits it, at a timestamp in `range`. After XA004 it can still be prepared. Any other error
    /// but 08007 means that it did not commit and never will.
    async fn commit_one_phase(&self, xid: Xid, range: RangeInclusive<Timestamp>, receipt: Vec<u8>)
    -> Result<Timestamp>;

    /// The timestamp of a commit in one phase, or `None` once there is none and can be none. It fails if that cannot
    /// be told, or if the database is not the one with `identity`.
    async fn outcome(&self, xid: Xid, receipt: Vec<u8>, identity: &[u8]) -> Result<Option<Timestamp>>;

    /// Succeeds once the commit is durable, whether by this call or an earlier one. If `identity` is not empty, it
    /// fails unless the database is still the one that voted. It also releases a branch that voted read-only.
    /// XA100 says that the branch is gone and has no receipt.
    async fn commit(&self, xid: Xid, timestamp: Timestamp, identity: &[u8]) -> Result<()>;

    /// Rolls the branch back from any state, and stops its statement. It succeeds if there is no such branch.
    async fn rollback(&self, xid: Xid) -> Result<()>;

    /// Forgets a forced branch, for which a commit and a rollback give XA006 or XA007. It succeeds if there is none.
    async fn forget(&self, xid: Xid) -> Result<()>;

    async fn recover(&self) -> Result<Scan>;

    /// Who waits for whom: at once, or as soon as that may differ from the answer of the version given.
    async fn waits(&self, unless_version: Option<u64>) -> Result<v1::WaitsResponse>;

    /// Fails a waiting statement with 40P01, unless that wait is over.
    async fn break_wait(&self, wait: u64, cycle: String) -> Result<()>;

    /// Our branches with the numbers of their sessions, if its waits show other coordinators' branches only as those.
    fn sessions(&self) -> Vec<v1::Party> {
        Vec::new()
    }

    /// Rolls back whatever these runs of a log have not prepared. They must have ended.
    async fn evict_runs(&self, log: u128, runs: &BTreeSet<Run>) -> Result<()>;

    /// Completes when contact is lost, after which the participant may have restarted.
    async fn lost(&self);

    /// A number that changes after each loss of contact, or `None` while there is none.
    fn contact(&self) -> Option<u64>;

    /// Asks whether it still has `known`. If so it keeps `stamp`, a landmark of the log with the identity `log`.
    /// `None` if it cannot tell.
    async fn stamp(&self, log: u128, known: Landmark, stamp: Option<Landmark>) -> Result<Option<Stamped>>;

    /// The latest that it has given since it last kept a stamp, if its other answers have landmarks too.
    fn landmark(&self) -> Option<Landmark> {
        None
    }

    /// Finishes a prepared branch that we have no decision for.
    async fn force(&self, xid: Xid, commit: bool) -> Result<()>;

    /// Starts a backup. `None` if it is not ours to back up.
    async fn back_up(&self) -> Result<Option<Exchange<v1::NodeBackupRequest>>> {
        Ok(None)
    }

    /// Whether a statement forces a branch, or changes or locks the whole server. A node sees to that itself.
    fn needs_operator(&self, _sql: &str) -> bool {
        false
    }

    /// Whether a reader waits for the prepared rows that it meets. If not, it can miss a commit that is decided.
    fn holds_readers(&self) -> bool {
        true
    }

    /// What is amiss in its setup. It changes nothing.
    async fn check(&self) -> Result<Vec<v1::Finding>> {
        self.recover().await.map(|scan| scan.findings)
    }

    /// Some of the receipts whose gtrid starts with `prefix`, in order, and later than `after`. None means no more.
    async fn receipts(&self, _prefix: &str, _after: Option<&Xid>) -> Result<Vec<Receipt>> {
        Ok(Vec::new())
    }

    async fn discard_receipts(&self, _branches: &[Xid]) -> Result<()> {
        Ok(())
    }

    /// Makes a branch for a connection of the client's own, and says what the client must run on that.
    async fn enlist(&self, _xid: Xid, _kind: v1::DatabaseKind, _: v1::BranchOptions) -> Result<v1::EnlistResponse> {
        Err(cannot_enlist())
    }

    /// Checks that the client has started that branch, and that we could finish it.
    async fn vet(&self, _xid: Xid) -> Result<PhaseTwo> {
        Err(cannot_enlist())
    }
}

fn cannot_enlist() -> Error {
    Error::new(SqlState::NOT_SUPPORTED, "only a connection to PostgreSQL, MySQL or MariaDB can be enlisted")
}

/// The participant that a resource's URL names. It connects when first used.
pub fn connect(name: &ResourceName, url: &str, nodes: &ConnectOptions) -> Result<Arc<dyn Participant>> {
    let forms = "unanim://HOST:PORT, postgres://USER@HOST/DATABASE or mysql://USER@HOST/DATABASE";
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    // Also as JDBC and SQLAlchemy spell it.
    let scheme = scheme.trim_start_matches("jdbc:").split('+').next().unwrap_or_default().to_ascii_lowercase();
    match scheme.as_str() {
        "unanim" if !rest.contains('@') => {
            let connector = match rest.strip_suffix("?plain") {
                Some(address) => GrpcConnector::new(address),
                None => GrpcConnector::with(rest, nodes),
            };
            Ok(Arc::new(NodeParticipant::new(connector?)))
        }
        "postgres" | "postgresql" => Ok(Database::new::<postgres::Postgres>(name, Url::parse(rest)?)?),
        "mysql" | "mariadb" => Ok(Database::new::<mysql::Mysql>(name, Url::parse(rest)?)?),
        // A URL that we cannot use may hold a password anywhere, so at most its scheme is shown.
        other if !matches!(other, "" | "unanim") && other.bytes().all(|it| it.is_ascii_alphanumeric()) => {
            Err(Error::new(SqlState::NOT_SUPPORTED, format!("{other}:// is not supported; use {forms}")))
        }
        _ => Err(Error::new(SqlState::INVALID_ARGUMENT, format!("a resource's URL has the form {forms}"))),
    }
}
