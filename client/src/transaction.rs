use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::Handle;
use tokio::sync::{Mutex, MutexGuard, watch};
use unanim_proto::v1;
use unanim_rpc::{CallError, Connection, CoordinatorApi};

use crate::resource::Scope;
use crate::stream::Ending;
use crate::{Error, Resource, Result, RowStream, SqlState};

/// How far a transaction is shielded from concurrent ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Reads see uncommitted changes. The transaction cannot write.
    ReadUncommitted,
    /// Each statement reads a snapshot of its resource.
    ReadCommitted,
    /// Rows that were read stay as they are, but new ones may appear.
    RepeatableRead,
    /// As if transactions ran one at a time.
    Serializable,
}

/// Settings for one transaction.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct TransactionOptions {
    /// The level of every branch. By default each resource uses its own, which on a node is serializable.
    pub isolation: Option<Isolation>,
}

impl TransactionOptions {
    /// Sets the level of every branch.
    pub fn isolation(mut self, level: Isolation) -> Self {
        self.isolation = Some(level);
        self
    }
}

/// How a transaction committed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// No resource was written.
    ReadOnly,
    /// One resource was written, and decided by itself.
    OnePhase,
    /// Several were written. They prepared, and the coordinator logged the decision.
    TwoPhase,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadOnly => "read_only",
            Self::OnePhase => "one_phase",
            Self::TwoPhase => "two_phase",
        })
    }
}

/// An open transaction. Dropping it rolls it back.
///
/// Its statements run one at a time. Once one has failed, or its future was dropped, it can only roll back.
pub struct Transaction {
    /// The transaction ends with this stream, so it never moves to another.
    connection: Arc<Connection<CoordinatorApi>>,
    id: String,
    /// A failure that the coordinator may not know of. The lock also makes statements take turns.
    unreported: Mutex<Option<Error>>,
    /// How many statements were started and not answered. By the time of a commit, those were abandoned.
    unanswered: AtomicUsize,
    /// Whether the caller holds a stream that has not ended.
    streaming: watch::Sender<bool>,
    /// Where a drop can send its rollback from. `None` once there is no need.
    runtime: Option<Handle>,
}

impl Transaction {
    pub(crate) async fn begin(
        connection: Arc<Connection<CoordinatorApi>>,
        options: TransactionOptions,
    ) -> Result<Self> {
        let isolation = match options.isolation {
            None => v1::IsolationLevel::Unspecified,
            Some(Isolation::ReadUncommitted) => v1::IsolationLevel::ReadUncommitted,
            Some(Isolation::ReadCommitted) => v1::IsolationLevel::ReadCommitted,
            Some(Isolation::RepeatableRead) => v1::IsolationLevel::RepeatableRead,
            Some(Isolation::Serializable) => v1::IsolationLevel::Serializable,
        };
        let id = connection.call(v1::BeginRequest { isolation: isolation.into(), read_only: false }).await?.transaction;
        Ok(Self {
            connection,
            id,
            unreported: Mutex::new(None),
            unanswered: 0.into(),
            streaming: watch::Sender::new(false),
            runtime: Some(Handle::current()),
        })
    }

    /// The transaction's id, a UUID.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// A resource, for statements within this transaction.
    pub fn on<'a>(&'a self, resource: &'a str) -> Resource<'a> {
        Resource::new(Scope::Within(self), resource)
    }

    pub(crate) async fn execute(&self, resource: String, statement: v1::Statement) -> Result<RowStream<'_>> {
        self.unanswered.fetch_add(1, Ordering::SeqCst);
        let mut unreported = tokio::select! {
            biased;
            turn = self.unreported.lock() => turn,
            // Waiting on would be for ever, if the caller is the one who holds the stream.
            _ = async { self.streaming.subscribe().wait_for(|&streaming| streaming).await.map(drop) } => {
                self.unanswered.fetch_sub(1, Ordering::SeqCst);
                let message = "the transaction's last statement has rows left in its stream; take them first";
                return Err(Error::new(SqlState::WRONG_STATE, message));
            }
        };
        if let Some(cause) = &*unreported {
            return Err(cause.rollback_only());
        }
        // It stays if the turn is dropped.
        *unreported = Some(abandoned());
        let request = v1::ExecuteRequest { transaction: self.id.clone(), resource, statement: Some(statement) };
        RowStream::open(&self.connection, request, Ending::Within(Turn { transaction: self, unreported })).await
    }

    /// Commits on every resource. Once this succeeds, the commit survives any crash.
    ///
    /// An error always has an [outcome](Error::outcome): rolled back, or with SQLSTATE 08007 unknown.
    pub async fn commit(mut self) -> Result<Protocol> {
        if let Some(cause) = self.unreported.get_mut().take().or((*self.unanswered.get_mut() > 0).then(abandoned)) {
            return self.rollback().await.and(Err(cause.rollback_only().rolled_back()));
        }
        let result = self.connection.call(v1::CommitRequest { transaction: self.id.clone() }).await;
        self.runtime = None;
        match result.map_err(CallError::for_commit) {
            Ok(response) if response.protocol() == v1::CommitProtocol::ReadOnly => Ok(Protocol::ReadOnly),
            Ok(response) if response.protocol() == v1::CommitProtocol::OnePhase => Ok(Protocol::OnePhase),
            Ok(_) => Ok(Protocol::TwoPhase),
            // The request was never sent, and nobody else will send one.
            Err(error) if error.outcome().is_none() => Err(error.rolled_back()),
            Err(error) => Err(error),
        }
    }

    /// Rolls back on every resource. It succeeds also if the coordinator is gone, since that has the same effect.
    pub async fn rollback(mut self) -> Result<()> {
        let result = self.connection.call(v1::RollbackRequest { transaction: self.id.clone() }).await;
        self.runtime = None;
        if let Err(CallError::Refused(error)) = result { Err(error) } else { Ok(()) }
    }
}

/// A statement's use of its transaction.
pub(crate) struct Turn<'a> {
    transaction: &'a Transaction,
    unreported: MutexGuard<'a, Option<Error>>,
}

impl Turn<'_> {
    pub(crate) fn set_streaming(&self, streaming: bool) {
        self.transaction.streaming.send_if_modified(|it| std::mem::replace(it, streaming) != streaming);
    }

    pub(crate) fn end(mut self, failure: Option<&CallError>) {
        self.transaction.unanswered.fetch_sub(1, Ordering::SeqCst);
        *self.unreported = match failure {
            Some(CallError::NotSent(error) | CallError::NoAnswer(error)) => Some(error.clone()),
            Some(CallError::Refused(error)) if error.sqlstate() == SqlState::NO_TRANSACTION => Some(error.clone()),
            _ => None,
        };
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.set_streaming(false);
    }
}

fn abandoned() -> Error {
    Error::new(SqlState::CANCELLED, "the statement was abandoned")
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            let (connection, transaction) = (self.connection.clone(), std::mem::take(&mut self.id));
            runtime.spawn(async move { connection.call(v1::RollbackRequest { transaction }).await });
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("id", &self.id).finish()
    }
}
