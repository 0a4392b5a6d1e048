//! The statements that one holder of a token runs in a transaction. They take turns, and no failure is overlooked.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::Handle;
use tokio::sync::{Mutex, MutexGuard, watch};
use unanim_proto::v1;
use unanim_rpc::{Call, CallError, Connection, CoordinatorApi};

use crate::stream::Ending;
use crate::{Error, Result, RowStream, SqlState};

pub(crate) struct Statements {
    pub connection: Arc<Connection<CoordinatorApi>>,
    pub token: String,
    /// A failure that the coordinator may not know of. The lock also makes statements take turns.
    unreported: Mutex<Option<Error>>,
    /// How many statements were started and not answered. By the time of a commit, those were abandoned.
    unanswered: AtomicUsize,
    /// Whether the caller holds a stream that has not ended.
    streaming: watch::Sender<bool>,
    /// Where a drop can send a rollback from.
    pub runtime: Handle,
}

impl Statements {
    pub fn new(connection: Arc<Connection<CoordinatorApi>>, token: String) -> Self {
        let (unreported, unanswered, streaming) = Default::default();
        Self { connection, token, unreported, unanswered, streaming, runtime: Handle::current() }
    }

    async fn take_turn(&self, goes_back: bool) -> Result<Turn<'_>> {
        self.unanswered.fetch_add(1, Ordering::SeqCst);
        let refuse = |error| {
            self.unanswered.fetch_sub(1, Ordering::SeqCst);
            Err(error)
        };
        let mut unreported = tokio::select! {
            biased;
            turn = self.unreported.lock() => turn,
            // Waiting on would be for ever, if the caller is the one who holds the stream.
            _ = async { self.streaming.subscribe().wait_for(|&streaming| streaming).await.map(drop) } => {
                let message = "the transaction's last statement has rows left in its stream; take them first";
                return refuse(Error::new(SqlState::WRONG_STATE, message));
            }
        };
        // Of these failures, a savepoint takes back only a statement that was too large to send.
        if let Some(cause) = unreported.as_ref().filter(|it| !goes_back || it.sqlstate() != SqlState::LIMIT_EXCEEDED) {
            return refuse(cause.rollback_only());
        }
        // It stays if the turn is dropped.
        *unreported = Some(abandoned());
        Ok(Turn { statements: self, unreported })
    }

    pub async fn execute(&self, resource: String, statement: v1::Statement) -> Result<RowStream<'_>> {
        let turn = self.take_turn(false).await?;
        let (token, statement) = (Some(self.token.clone()), Some(statement));
        let request = v1::ExecuteRequest { token, resource, statement, clock: 0 };
        RowStream::open(&self.connection, request, Ending::Within(turn)).await
    }

    pub async fn savepoint(&self, action: v1::SavepointAction, name: &str) -> Result<()> {
        let request = v1::SavepointRequest { token: self.token.clone(), action: action.into(), name: name.to_owned() };
        self.call(request, action == v1::SavepointAction::RollbackTo).await.map(drop)
    }

    pub async fn enlist(&self, resource: &str, kind: v1::DatabaseKind, started: bool) -> Result<v1::EnlistResponse> {
        let (token, resource) = (self.token.clone(), resource.to_owned());
        self.call(v1::EnlistRequest { token, resource, kind: kind.into(), started }, false).await
    }

    async fn call<C: Call<Api = CoordinatorApi>>(&self, request: C, goes_back: bool) -> Result<C::Response> {
        let turn = self.take_turn(goes_back).await?;
        let answer = self.connection.call(request).await;
        turn.end(answer.as_ref().err());
        Ok(answer?)
    }

    /// Why the transaction must not commit, although the coordinator may think that it can.
    pub fn unreported_failure(&mut self) -> Option<Error> {
        self.unreported.get_mut().clone().or((*self.unanswered.get_mut() > 0).then(abandoned))
    }

    /// Whether the last statement failed without reaching the coordinator.
    pub fn has_unreported_failure(&self) -> bool {
        self.unreported.try_lock().is_ok_and(|failure| failure.is_some())
    }

    pub fn rollback(&self) -> impl Future<Output = Result<(), CallError>> + use<> {
        let (connection, token) = (self.connection.clone(), self.token.clone());
        async move { connection.call(v1::RollbackRequest { token }).await.map(drop) }
    }

    pub fn roll_back_in_background(&self) {
        self.runtime.spawn(self.rollback());
    }
}

/// A statement's use of its transaction.
pub(crate) struct Turn<'a> {
    statements: &'a Statements,
    unreported: MutexGuard<'a, Option<Error>>,
}

impl Turn<'_> {
    pub fn set_streaming(&self, streaming: bool) {
        self.statements.streaming.send_if_modified(|it| std::mem::replace(it, streaming) != streaming);
    }

    pub fn end(mut self, failure: Option<&CallError>) {
        self.statements.unanswered.fetch_sub(1, Ordering::SeqCst);
        *self.unreported = match failure {
            Some(CallError::NotSent(error) | CallError::NoAnswer(error)) => Some(error.clone()),
            Some(CallError::Refused(error)) if error.sqlstate() == SqlState::NO_TRANSACTION => Some(error.clone()),
            // One coordinator could not pass it on to another.
            Some(CallError::Refused(error))
                if error.sqlstate() == SqlState::UNREACHABLE && error.resource().is_none() =>
            {
                Some(error.clone())
            }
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
