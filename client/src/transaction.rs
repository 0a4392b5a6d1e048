use std::fmt;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use unanim_proto::v1;
use unanim_proto::v1::SavepointAction;
use unanim_rpc::CallError;

use crate::enlist::Branch;
use crate::propagation::SendLayer;
use crate::resource::Scope;
use crate::statements::Statements;
use crate::{Client, Committed, Error, Once, Outcome, Protocol, Resource, Result, SqlState, TransactionOptions};

/// An open transaction. Dropping it rolls it back.
///
/// Its statements run one at a time. Once one has failed it can only roll back, wholly or to a savepoint. Once the
/// future of one was dropped, it can only roll back wholly.
pub struct Transaction {
    client: Client,
    id: String,
    shared_token: String,
    /// The transaction ends with their stream, so it never moves to another.
    statements: Statements,
    enlisted: Mutex<Vec<Box<dyn Branch>>>,
    outcome_wait: Duration,
    has_ended: bool,
}

impl Transaction {
    pub(crate) async fn begin(
        client: &Client,
        request: v1::BeginRequest,
        options: TransactionOptions,
    ) -> Result<Once<Self>> {
        let mut connections = client.links().connections().await?.into_iter().peekable();
        let (connection, v1::BeginResponse { transaction: id, token, shared_token, repeat_of }) = loop {
            let connection = connections.next().expect("there is one, or it has returned");
            let beginning = async {
                client.hand_over(&connection).await?;
                Ok::<_, Error>(connection.call(v1::BeginRequest { clock: client.clock(), ..request.clone() }).await?)
            };
            match beginning.await {
                Err(error) if error.sqlstate() == SqlState::UNREACHABLE && connections.peek().is_some() => {}
                answer => break (connection, answer?),
            }
        };
        if !repeat_of.is_empty() {
            client.carry(&repeat_of);
            return Ok(Once::Repeated(repeat_of));
        }
        let (client, statements) = (client.clone(), Statements::new(connection, token));
        Ok(Once::Ran(Self {
            client,
            id,
            shared_token,
            statements,
            enlisted: Mutex::default(),
            outcome_wait: options.outcome_wait,
            has_ended: false,
        }))
    }

    /// The transaction's id, a UUID. It is no secret: all that it allows is to ask for the outcome.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// A secret for [`Client::join`], with which another service can work in this transaction but not commit it.
    pub fn token(&self) -> &str {
        &self.shared_token
    }

    /// A tower layer that sends [`Self::token`] with each request.
    pub fn layer(&self) -> SendLayer {
        SendLayer::new(&self.shared_token)
    }

    /// A resource, for statements within this transaction.
    pub fn on<'a>(&'a self, resource: &'a str) -> Resource<'a> {
        Resource::new(Scope::Within(&self.statements), resource)
    }

    /// Sets a savepoint over all resources, also those that are first used later. It replaces one of the same name.
    pub async fn savepoint(&self, name: &str) -> Result<()> {
        self.statements.savepoint(SavepointAction::Unspecified, name).await
    }

    /// Takes back the changes and the failed statements since a savepoint, and keeps it. An error that has ended the
    /// transaction, such as a lost deadlock, stays.
    pub async fn rollback_to(&self, savepoint: &str) -> Result<()> {
        self.statements.savepoint(SavepointAction::RollbackTo, savepoint).await
    }

    /// Drops a savepoint and the later ones, and keeps the changes.
    pub async fn release(&self, savepoint: &str) -> Result<()> {
        self.statements.savepoint(SavepointAction::Release, savepoint).await
    }

    /// Commits on every resource. Once this succeeds, the commit survives any crash.
    ///
    /// If the answer is lost, it asks for the outcome. An error always has an [outcome](crate::Error::outcome): rolled
    /// back, unknown with SQLSTATE 08007, or mixed if somebody has finished a branch by hand.
    pub async fn commit(self) -> Result<Protocol> {
        self.commit_and_report().await.map(|committed| committed.protocol)
    }

    /// [`Self::commit`], which also names the resources that are [pending](Committed::pending).
    pub async fn commit_and_report(self) -> Result<Committed> {
        self.commit_once().await?.ran()
    }

    pub(crate) async fn commit_once(mut self) -> Result<Once<Committed>> {
        if let Some(cause) = self.statements.unreported_failure() {
            return self.rollback().await.and(Err(cause.rollback_only().rolled_back()));
        }
        let votes =
            join_all(self.enlisted.get_mut().iter_mut().map(Box::as_mut).map(Branch::prepare).collect::<Vec<_>>())
                .await;
        if let Some(cause) = votes.into_iter().find_map(Result::err) {
            return self.rollback().await.and(Err(cause.leading_to(cause.sqlstate(), "rolled back").rolled_back()));
        }
        // From here on they may have to commit, so a drop must not roll them back.
        let enlisted = std::mem::take(self.enlisted.get_mut());
        let mut answer = self.ask_for_commit().await;
        let outcome = match &answer {
            Ok(Once::Ran(_)) => Outcome::Committed,
            Ok(Once::Repeated(_)) => Outcome::RolledBack,
            Err(error) => error.outcome().unwrap_or(Outcome::Unknown),
        };
        let applied = finish(enlisted, outcome).await;
        if let Ok(Once::Ran(committed)) = &mut answer {
            committed.pending.retain(|resource| !applied.iter().flatten().any(|it| it == resource));
        }
        answer
    }

    async fn ask_for_commit(&mut self) -> Result<Once<Committed>> {
        let Statements { connection, token, .. } = &self.statements;
        let answer = connection.call(v1::CommitRequest { token: token.clone() }).await;
        self.has_ended = true;
        match answer.map_err(CallError::for_commit) {
            Ok(answer) => Ok(self.client.take_commit(&self.id, answer)),
            // This was the only commit that anybody could send, and it was not sent or found nothing to commit.
            Err(error) if error.outcome().is_none() || error.sqlstate() == SqlState::NO_TRANSACTION => {
                Err(error.rolled_back())
            }
            Err(error) if error.outcome() == Some(Outcome::Unknown) => {
                self.client.settle(&self.id, Some(token), error, self.outcome_wait).await.map(Once::Ran)
            }
            Err(error) => Err(error),
        }
    }

    /// Rolls back on every resource. It succeeds also if the coordinator is gone, since that has the same effect.
    pub async fn rollback(mut self) -> Result<()> {
        let enlisted = finish(std::mem::take(self.enlisted.get_mut()), Outcome::RolledBack);
        let (_, answer) = join(enlisted, self.statements.rollback()).await;
        self.has_ended = true;
        match answer {
            Err(CallError::Refused(error)) if error.sqlstate() != SqlState::NO_TRANSACTION => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn statements(&self) -> &Statements {
        &self.statements
    }

    pub(crate) fn keep(&self, branch: Box<dyn Branch>) {
        self.enlisted.lock().push(branch);
    }
}

fn finish(enlisted: Vec<Box<dyn Branch>>, outcome: Outcome) -> impl Future<Output = Vec<Option<String>>> {
    join_all(enlisted.into_iter().map(|branch| branch.finish(outcome)))
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if !self.has_ended {
            self.statements.roll_back_in_background();
            let _runtime = self.statements.runtime.enter();
            let mut finishing = Box::pin(finish(std::mem::take(self.enlisted.get_mut()), Outcome::RolledBack));
            // Polled at once, or the next statement on a shared connection would still run within the branch.
            if (&mut finishing).now_or_never().is_none() {
                tokio::spawn(finishing);
            }
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("id", &self.id).finish()
    }
}
