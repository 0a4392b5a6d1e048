//! The databases that take part in transactions, behind one trait.

mod node;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::{GrpcConnector, Parts};

pub use self::node::NodeParticipant;
use crate::Result;
use crate::protocol::Vote;

/// A statement's result within a branch.
pub struct Executed {
    pub result: v1::StatementResult,
    /// Whether the branch has changed anything so far. If in doubt, true.
    pub wrote: bool,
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

    /// Runs a statement in a branch, which `start` starts first. 08006 says that the branch is lost.
    async fn execute(
        &self,
        xid: Xid,
        start: Option<v1::BranchOptions>,
        statement: v1::Statement,
        parts: Parts,
        clock: Timestamp,
    ) -> Result<Executed>;

    /// Ends the branch and asks for its vote. Any error is a "no", though the branch may be prepared all the same.
    async fn prepare(&self, xid: Xid, clock: Timestamp) -> Result<Vote>;

    /// Ends the branch and commits it, above `clock`. Any error but 08007 means that it did not commit and never will.
    async fn commit_one_phase(&self, xid: Xid, clock: Timestamp) -> Result<Timestamp>;

    /// Succeeds once the commit is durable, whether by this call or an earlier one. If `identity` is not empty, it
    /// fails unless the database is still the one that voted. It also releases a branch that voted read-only.
    async fn commit(&self, xid: Xid, timestamp: Timestamp, identity: &[u8]) -> Result<()>;

    /// Rolls the branch back from any state, and stops its statement. It succeeds if there is no such branch.
    async fn rollback(&self, xid: Xid) -> Result<()>;

    /// All prepared branches, whoever they belong to.
    async fn recover(&self) -> Result<Vec<Xid>>;

    /// Completes when contact is lost, after which the participant may have restarted.
    async fn lost(&self);
}

/// The participant that a resource URL names. It connects when first used.
pub fn connect(url: &str) -> Result<Arc<dyn Participant>> {
    // The rest of a URL that we cannot use may hold a password, so only its scheme is shown.
    match url.split_once("://") {
        Some(("unanim", address)) if !address.contains('@') => {
            Ok(Arc::new(NodeParticipant::new(GrpcConnector::new(address)?)))
        }
        Some((scheme, _)) if scheme != "unanim" => {
            Err(Error::new(SqlState::NOT_SUPPORTED, format!("{scheme}:// is not supported; use unanim://HOST:PORT")))
        }
        _ => Err(Error::new(SqlState::INVALID_ARGUMENT, "a resource's URL has the form unanim://HOST:PORT")),
    }
}
