//! The task that owns one transaction. It feeds the state machine, and carries out its effects.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Sleep, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::Parts;

use crate::coordinator::Stage;
use crate::participants::Executed;
use crate::protocol::{Effect, Input, Protocol, Transaction};
use crate::{Coordinator, Decision, Participant, ResourceName, Result, TransactionId};

/// The pause before phase two is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// How long a client waits to hear that its locks are gone. The rollback is certain either way.
const ROLLBACK_WAIT: Duration = Duration::from_secs(1);

/// How long a transaction that timed out is remembered, so that its client can be told why.
const REMEMBER_FOR: Duration = Duration::from_secs(300);

/// Makes the coordinator's timeout strike before a participant's own, which is only there in case we vanish.
const PARTICIPANT_GRACE: Duration = Duration::from_secs(5);

pub enum Command {
    Execute {
        resource: String,
        statement: v1::Statement,
        parts: Parts,
        answer: oneshot::Sender<Result<v1::StatementResult>>,
    },
    /// The client has lost interest in its running statement.
    Cancel,
    Commit(oneshot::Sender<Result<Protocol>>),
    Rollback(oneshot::Sender<()>),
}

/// How a call ended.
enum Event {
    Executed(Result<Executed>),
    Input(Input),
    Nothing,
}

pub struct Driver {
    coordinator: Arc<Coordinator>,
    id: TransactionId,
    machine: Transaction,
    calls: FuturesUnordered<BoxFuture<'static, Event>>,
    statement: Option<oneshot::Sender<Result<v1::StatementResult>>>,
    commit: Option<oneshot::Sender<Result<Protocol>>>,
    /// Dropped with the driver, which tells the client that its rollback is done.
    rollback: Option<oneshot::Sender<()>>,
    /// The answer to a commit that failed, held back while its branches are rolled back.
    refusal: Option<Error>,
}

impl Driver {
    fn new(coordinator: Arc<Coordinator>, id: TransactionId, machine: Transaction) -> Self {
        Self {
            coordinator,
            id,
            machine,
            calls: FuturesUnordered::new(),
            statement: None,
            commit: None,
            rollback: None,
            refusal: None,
        }
    }

    /// Drives a new transaction to its end.
    pub fn begin(
        coordinator: Arc<Coordinator>,
        id: TransactionId,
        request: v1::BeginRequest,
        inbox: mpsc::UnboundedReceiver<Command>,
        client_gone: CancellationToken,
    ) -> impl Future<Output = ()> {
        let deadline = Instant::now() + coordinator.options.transaction_timeout;
        let v1::BeginRequest { isolation, read_only } = request;
        let options = v1::BranchOptions { isolation, read_only, timeout_ms: 0, began_at: coordinator.clock.tick() };
        let mut driver = Self::new(coordinator, id, Transaction::begin());
        async move {
            let mut timer = pin!(sleep_until(deadline));
            driver.serve_client(inbox, client_gone, options, timer.as_mut()).await;
            driver.collect_votes(timer).await;
            driver.finish().await;
        }
    }

    /// Runs statements until the client's last word.
    async fn serve_client(
        &mut self,
        mut inbox: mpsc::UnboundedReceiver<Command>,
        client_gone: CancellationToken,
        options: v1::BranchOptions,
        mut timer: Pin<&mut Sleep>,
    ) {
        let (deadline, mut client_gone) = (timer.deadline(), pin!(client_gone.cancelled()));
        while self.machine.awaits_client() {
            let is_aborted = !self.machine.can_abort();
            // The order of the arms lets a commit win over the disconnect after it.
            tokio::select! {
                biased;
                () = &mut timer, if !is_aborted => self.time_out(),
                Some(event) = self.calls.next() => self.on_event(event),
                command = inbox.recv() => match command {
                    Some(command) => self.obey(command, options, deadline),
                    None => self.handle(Input::Rollback),
                },
                () = &mut client_gone => self.handle(Input::Rollback),
                () = sleep_until(deadline + REMEMBER_FOR), if is_aborted => self.handle(Input::Rollback),
            }
        }
    }

    fn obey(&mut self, command: Command, options: v1::BranchOptions, deadline: Instant) {
        match command {
            Command::Execute { resource, statement, parts, answer } => {
                let timeout_ms = (deadline + PARTICIPANT_GRACE - Instant::now()).as_millis() as u64;
                self.execute(&resource, statement, parts, v1::BranchOptions { timeout_ms, ..options }, answer);
            }
            Command::Cancel => self.handle(Input::Abort(Error::new(SqlState::CANCELLED, "a statement was cancelled"))),
            Command::Commit(answer) => {
                self.commit = Some(answer);
                self.handle(Input::Commit);
            }
            Command::Rollback(done) => {
                self.rollback = Some(done);
                self.handle(Input::Rollback);
            }
        }
    }

    async fn collect_votes(&mut self, mut timer: Pin<&mut Sleep>) {
        while self.machine.can_abort() {
            tokio::select! {
                biased;
                Some(event) = self.calls.next() => self.on_event(event),
                () = &mut timer => self.time_out(),
            }
        }
    }

    /// Finishes phase two of a decision from before a restart.
    pub async fn resume(coordinator: Arc<Coordinator>, decision: Decision) {
        let (machine, effects) = Transaction::resume(decision.timestamp, decision.voters);
        let mut driver = Self::new(coordinator, decision.id, machine);
        effects.into_iter().for_each(|effect| driver.carry_out(effect));
        driver.finish().await;
        tracing::info!(transaction = %decision.id, "finished a commit from before the restart");
    }

    /// Runs the calls that are left. Nothing can change the outcome any more.
    async fn finish(mut self) {
        while let Some(event) = self.calls.next().await {
            self.on_event(event);
        }
        // One that is in doubt stays owned, or recovery would presume it aborted.
        if self.machine.is_done() {
            self.coordinator.owned.lock().remove(&self.id);
        }
        if let Some((client, refusal)) = self.commit.zip(self.refusal) {
            let _ = client.send(Err(refusal));
        }
    }

    fn time_out(&mut self) {
        let limit = self.coordinator.options.transaction_timeout;
        tracing::warn!(transaction = %self.id, "rolling back a transaction that timed out");
        self.handle(Input::Abort(Error::new(
            SqlState::CANCELLED,
            format!("the transaction timed out after {limit:?}"),
        )));
    }

    fn execute(
        &mut self,
        resource: &str,
        statement: v1::Statement,
        parts: Parts,
        options: v1::BranchOptions,
        answer: oneshot::Sender<Result<v1::StatementResult>>,
    ) {
        let resource = self.coordinator.resource(resource).map(|(name, _)| name.clone());
        match self.machine.start_statement(resource.clone()).and_then(|is_first| Ok((resource?, is_first))) {
            Ok((resource, is_first)) => {
                self.statement = Some(answer);
                let (coordinator, name) = (self.coordinator.clone(), resource.clone());
                let call = self.ask(&resource, move |to, xid| async move {
                    if is_first {
                        coordinator.overdue.deliver(coordinator.log.identity(), &name, &*to).await?;
                    }
                    to.execute(xid, is_first.then_some(options), statement, parts, coordinator.clock.tick()).await
                });
                self.calls.push(call.map(Event::Executed).boxed());
            }
            Err(error) => drop(answer.send(Err(error))),
        }
    }

    fn on_event(&mut self, event: Event) {
        match event {
            Event::Executed(executed) => {
                let client = self.statement.take();
                self.handle(Input::Executed(executed.as_ref().map(|it| it.wrote).map_err(Error::clone)));
                client.map(|client| client.send(executed.map(|it| it.result)));
            }
            Event::Input(input) => self.handle(input),
            Event::Nothing => {}
        }
    }

    fn handle(&mut self, input: Input) {
        self.machine.handle(input).into_iter().for_each(|effect| self.carry_out(effect));
    }

    /// A call about this transaction's branch on a resource, whose error names the resource.
    fn ask<T, C, F>(&self, resource: &ResourceName, call: C) -> impl Future<Output = Result<T>> + use<T, C, F>
    where
        C: FnOnce(Arc<dyn Participant>, Xid) -> F,
        F: Future<Output = Result<T>>,
    {
        let participant = self.coordinator.resource(resource).map(|(_, participant)| participant.clone());
        let (xid, resource) = (self.id.branch(self.coordinator.log.identity(), resource), resource.clone());
        async move { async { call(participant?, xid).await }.await.map_err(|error| error.at(&resource)) }
    }

    fn expect(&mut self, input: impl Future<Output = Input> + Send + 'static) {
        self.calls.push(input.map(Event::Input).boxed());
    }

    /// Only our wait is bounded. The call goes on, since a slow resource must still hear it.
    fn send_once(&mut self, call: impl Future<Output = Result<()>> + Send + 'static) {
        self.calls.push(timeout(ROLLBACK_WAIT, tokio::spawn(call)).map(|_| Event::Nothing).boxed());
    }

    fn carry_out(&mut self, effect: Effect) {
        let (coordinator, id) = (self.coordinator.clone(), self.id);
        match effect {
            Effect::Prepare(resource) => {
                let call = self.ask(&resource, |to, xid| async move {
                    let vote = to.prepare(xid, coordinator.clock.tick()).await?;
                    coordinator.observe(vote.timestamp).map(|()| vote)
                });
                self.expect(call.map(|vote| Input::Voted(resource, vote)));
            }
            Effect::CommitAlone(resource, at_least) => {
                let call = self.ask(&resource, move |to, xid| async move {
                    let timestamp = to.commit_one_phase(xid, coordinator.clock.tick().max(at_least)).await?;
                    // It has committed, whatever its clock says.
                    let _ = coordinator.observe(timestamp);
                    Ok(timestamp)
                });
                self.expect(call.map(Input::CommittedAlone));
            }
            Effect::Decide(timestamp, voters) => {
                self.expect(
                    async move { Input::Decided(coordinator.log.decide(Decision { id, timestamp, voters }).await) },
                );
            }
            Effect::Deliver { voter, timestamp, after } => {
                let pause = OptionFuture::from(after.is_some().then(|| sleep(RETRY_AFTER)));
                self.note_delivery(after);
                let identity = voter.identity.clone();
                let call =
                    self.ask(&voter.resource, move |to, xid| async move { to.commit(xid, timestamp, &identity).await });
                let mut delivery = Box::pin(pause.then(|_| call).map(move |result| {
                    match &result {
                        Err(_) => coordinator.overdue.add(id, &voter, timestamp),
                        Ok(()) => coordinator.overdue.remove(id, &voter.resource),
                    }
                    Input::Delivered(voter, result)
                }));
                // Polled at once, so that it is on its way before the client can hear and send its next statement.
                match (&mut delivery).now_or_never() {
                    Some(input) => self.expect(std::future::ready(input)),
                    None => self.expect(delivery),
                }
            }
            Effect::Release(resource, timestamp) => {
                self.send_once(self.ask(&resource, move |to, xid| async move { to.commit(xid, timestamp, &[]).await }));
            }
            Effect::RollBack(resources, cause) => {
                self.calls.clear();
                coordinator.owned.lock().entry(id).and_modify(|entry| entry.stage = Stage::RolledBack);
                self.statement.take().map(|client| client.send(Err(cause)));
                for resource in resources {
                    self.send_once(self.ask(&resource, |to, xid| async move { to.rollback(xid).await }));
                }
            }
            Effect::Answer(Ok(protocol)) => drop(self.commit.take().map(|client| client.send(Ok(protocol)))),
            Effect::Answer(Err(refusal)) => self.refusal = Some(refusal),
            Effect::Retire => coordinator.log.retire(id),
        }
    }

    /// Keeps `status` informed, and logs a failure that waiting alone will not mend.
    fn note_delivery(&self, problem: Option<Error>) {
        let mut owned = self.coordinator.owned.lock();
        let Some(entry) = owned.get_mut(&self.id) else { return };
        entry.stage = Stage::Committed;
        if let Some(error) = problem.filter(|error| error.sqlstate() != SqlState::UNREACHABLE)
            && entry.problem.replace(error.clone()).is_none()
        {
            tracing::error!(transaction = %self.id, %error, "a committed transaction cannot finish; trying again");
        }
    }
}
