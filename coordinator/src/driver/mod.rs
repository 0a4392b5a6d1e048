//! The task that owns one transaction. It feeds the state machine here, and carries out its effects in `effects`.

mod effects;
mod observer;

use std::collections::{BTreeMap, VecDeque};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, try_join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use unanim_host::Timestamp;
use unanim_proto::{Error, Outcome, SqlState, Xid, v1};
use unanim_rpc::{Caller, Parts};

pub use self::observer::Observer;
use crate::participants::{Executed, Work};
use crate::protocol::{Admitted, Input, PhaseTwo, Progress, Success, Transaction, Vote};
use crate::{Coordinator, Decision, Participant, ResourceName, Result, TransactionId};

/// How long a transaction that timed out is remembered, so that its client can be told why.
const REMEMBER_FOR: Duration = Duration::from_secs(300);

/// Makes the coordinator's timeout strike before a participant's own, which is only there in case we vanish.
const PARTICIPANT_GRACE: Duration = Duration::from_secs(5);

const WAITING_STEPS_MAX: usize = 1_000;

pub type Reply = oneshot::Sender<Result<v1::StatementResult>>;

pub enum Command {
    Step(Step, Reply),
    /// Rolls back every branch, and keeps the cause for the client. The sender is dropped once that is decided.
    Abort(Error, Option<oneshot::Sender<()>>),
    Commit(oneshot::Sender<Result<Success>>),
    /// The sender is dropped once the branches have heard.
    Rollback(oneshot::Sender<()>),
}

/// What takes turns within a transaction.
pub enum Step {
    /// `is_last_write` says that it is expected to write, and that only the commit will follow.
    Execute {
        resource: String,
        statement: v1::Statement,
        parts: Parts,
        is_last_write: bool,
        caller: Caller,
    },
    Savepoint(v1::SavepointAction, String),
    Enlist {
        resource: String,
        kind: v1::DatabaseKind,
        script: oneshot::Sender<v1::EnlistResponse>,
    },
    Vet {
        resource: String,
    },
}

/// How a call ended.
enum Event {
    Executed(ResourceName, Result<Executed>),
    Input(Input),
    Nothing,
}

pub struct Driver {
    coordinator: Arc<Coordinator>,
    id: TransactionId,
    machine: Transaction,
    idempotency_key: Option<String>,
    observer: Observer,
    /// Those of the databases that have branches.
    identities: BTreeMap<ResourceName, Vec<u8>>,
    calls: FuturesUnordered<BoxFuture<'static, Event>>,
    waiting: VecDeque<(Step, Reply)>,
    running: Option<Reply>,
    commit: Option<oneshot::Sender<Result<Success>>>,
    /// While the client waits for phase two, when that ends.
    answer_by: Option<Instant>,
    /// Dropped with the driver, which tells the client that its rollback is done.
    rollback: Option<oneshot::Sender<()>>,
    /// The answer to a commit that did not happen, held back while its branches are rolled back.
    refusal: Option<Result<Success>>,
}

impl Driver {
    fn new(
        coordinator: Arc<Coordinator>,
        id: TransactionId,
        machine: Transaction,
        idempotency_key: Option<String>,
        observer: Observer,
    ) -> Self {
        let (identities, calls, waiting, running, commit, rollback, refusal) = Default::default();
        Self {
            coordinator,
            id,
            machine,
            idempotency_key,
            observer,
            identities,
            calls,
            waiting,
            running,
            commit,
            answer_by: None,
            rollback,
            refusal,
        }
    }

    /// Drives a new transaction to its end.
    pub fn begin(
        coordinator: Arc<Coordinator>,
        id: TransactionId,
        options: v1::BranchOptions,
        idempotency_key: Option<String>,
        observer: Observer,
        inbox: mpsc::UnboundedReceiver<Box<Command>>,
        client_gone: CancellationToken,
    ) -> impl Future<Output = ()> {
        let deadline = Instant::now() + coordinator.options.transaction_timeout;
        let mut driver =
            Self::new(coordinator, id, Transaction::begin(idempotency_key.is_some()), idempotency_key, observer);
        async move {
            let mut timer = pin!(sleep_until(deadline));
            driver.serve_client(inbox, client_gone, options, timer.as_mut()).await;
            driver.finish(Some(timer)).await;
        }
    }

    /// Finishes phase two of a decision from before a restart.
    pub async fn resume(coordinator: Arc<Coordinator>, decision: Decision) {
        let (machine, effects) = Transaction::resume(decision.timestamp, decision.voters);
        let mut driver = Self::new(coordinator, decision.id, machine, None, Observer::new(decision.id, None));
        effects.into_iter().for_each(|effect| driver.carry_out(effect));
        driver.finish(None).await;
        tracing::info!(transaction = %decision.id, "finished a commit from before the restart");
    }

    /// Runs statements until the client's last word.
    async fn serve_client(
        &mut self,
        mut inbox: mpsc::UnboundedReceiver<Box<Command>>,
        client_gone: CancellationToken,
        mut options: v1::BranchOptions,
        mut timer: Pin<&mut Sleep>,
    ) {
        let (deadline, mut client_gone) = (timer.deadline(), pin!(client_gone.cancelled()));
        while self.machine.awaits_client() {
            let is_aborted = !self.machine.can_abort();
            if is_aborted {
                timer.as_mut().reset(deadline + REMEMBER_FOR);
            }
            // The order of the arms lets a commit win over the disconnect after it.
            tokio::select! {
                biased;
                () = &mut timer => if is_aborted { self.handle(Input::Rollback) } else { self.time_out() },
                Some(event) = self.calls.next() => self.on_event(event),
                command = inbox.recv() => match command {
                    Some(command) => self.obey(*command),
                    None => self.handle(Input::Rollback),
                },
                () = &mut client_gone => self.handle(Input::Rollback),
            }
            while !self.machine.is_busy()
                && let Some((step, reply)) = self.waiting.pop_front()
            {
                options.timeout_ms = (deadline + PARTICIPANT_GRACE - Instant::now()).as_millis() as u64;
                match self.start(step, &mut options) {
                    Ok(()) if self.machine.is_busy() => self.running = Some(reply),
                    ended => drop(reply.send(ended.map(|()| v1::StatementResult::default()))),
                }
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Step(step, reply) => {
                self.waiting.push_back((step, reply));
                if self.waiting.len() > WAITING_STEPS_MAX {
                    let message = format!("more than {WAITING_STEPS_MAX} statements were waiting for their turn");
                    self.handle(Input::Abort(Error::new(SqlState::LIMIT_EXCEEDED, message)));
                }
            }
            Command::Abort(cause, _done) => self.handle(Input::Abort(cause)),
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

    /// Runs the calls that are left. The timer counts only while votes are awaited.
    async fn finish(mut self, mut timer: Option<Pin<&mut Sleep>>) {
        loop {
            let timer = OptionFuture::from(timer.as_mut().filter(|_| self.machine.can_abort()));
            tokio::select! {
                biased;
                event = self.calls.next() => match event {
                    Some(event) => self.on_event(event),
                    None => break,
                },
                Some(()) = timer => self.time_out(),
                Some(()) = OptionFuture::from(self.answer_by.map(sleep_until)) => self.handle(Input::Waited),
            }
        }
        // One that is in doubt stays owned, or recovery would presume it aborted.
        if self.machine.is_done() {
            self.coordinator.registry.lock().owned.remove(&self.id);
        }
        if let Some((client, mut refusal)) = self.commit.zip(self.refusal) {
            if self.coordinator.log.mixed().contains_key(&self.id) {
                let message = "rolled back, but one of its branches had committed";
                refusal = Err(Error::new(SqlState::XA_MIXED, message).with_outcome(Outcome::Mixed));
            }
            let _ = client.send(refusal);
        }
    }

    fn time_out(&mut self) {
        let message = format!("the transaction timed out after {:?}", self.coordinator.options.transaction_timeout);
        tracing::warn!(transaction = %self.id, "rolling back a transaction that timed out");
        self.handle(Input::Abort(Error::new(SqlState::CANCELLED, message)));
    }

    fn start(&mut self, step: Step, options: &mut v1::BranchOptions) -> Result<()> {
        match step {
            Step::Execute { resource, statement, parts, is_last_write, caller } => {
                let resource = self.coordinator.admit_statement(caller, &resource, &statement).cloned();
                let Admitted { resource, starts_branch, is_alone, savepoints } =
                    self.machine.start_statement(resource)?;
                if options.snapshot == 0 {
                    options.snapshot = self.coordinator.clock.tick();
                }
                let is_early = is_last_write && self.coordinator.resources[&resource].holds_readers();
                let prepares = if is_early { self.machine.ask_early(&resource) } else { Vec::new() };
                let (start, may_prepare) = (starts_branch.then_some(*options), !prepares.is_empty());
                let traceparent = self.observe_statement(&resource, starts_branch, &statement.sql);
                let could_miss = self.coordinator.could_miss_a_commit(&resource, &statement.sql);
                let behind = could_miss.then(|| (self.coordinator.clone(), resource.clone()));
                let work = Work { start, is_alone, savepoints, statement, may_prepare, traceparent };
                self.execute(resource, starts_branch, async move |to, xid, now| {
                    if let Some((coordinator, resource)) = behind {
                        Box::pin(coordinator.catch_up(&resource)).await?;
                    }
                    to.execute(xid, work, parts, now).await
                });
                prepares.into_iter().for_each(|effect| self.carry_out(effect));
            }
            Step::Enlist { resource, kind, script } => {
                let (resource, options) = (self.machine.enlist(self.name(&resource), false)?, *options);
                self.observe_statement(&resource, true, "");
                self.execute(resource, true, async move |to, xid, _| {
                    let _ = script.send(to.enlist(xid, kind, options).await?);
                    Ok(enlisted(PhaseTwo::Awaited))
                });
            }
            Step::Vet { resource } => {
                let resource = self.machine.enlist(self.name(&resource), true)?;
                self.execute(resource, false, async move |to, xid, _| to.vet(xid).await.map(enlisted));
            }
            Step::Savepoint(v1::SavepointAction::Unspecified, name) => self.machine.set_savepoint(name)?,
            Step::Savepoint(v1::SavepointAction::Release, name) => self.machine.release_savepoint(&name)?,
            Step::Savepoint(v1::SavepointAction::RollbackTo, name) => {
                let (number, resources) = self.machine.go_back_to(&name)?;
                let go_back = |resource: ResourceName| {
                    let call = self.ask(&resource, move |to, xid| async move { to.roll_back_to(xid, number).await });
                    call.map_ok(|wrote| (resource, wrote))
                };
                let calls: Vec<_> = resources.into_iter().map(go_back).collect();
                self.expect(try_join_all(calls).map(Input::WentBack));
            }
        }
        Ok(())
    }

    fn name(&self, resource: &str) -> Result<ResourceName> {
        self.coordinator.resource(resource).map(|(name, _)| name.clone())
    }

    fn execute<F: Future<Output = Result<Executed>> + Send + 'static>(
        &mut self,
        resource: ResourceName,
        starts_branch: bool,
        call: impl FnOnce(Arc<dyn Participant>, Xid, Timestamp) -> F + Send + 'static,
    ) {
        let (coordinator, name) = (self.coordinator.clone(), resource.clone());
        let call = self.ask(&resource, move |to, xid| async move {
            if starts_branch && !coordinator.is_admitted(&name) {
                Box::pin(coordinator.admit(&name)).await?;
            }
            if starts_branch && coordinator.overdue.has_any(&name) {
                Box::pin(coordinator.deliver_overdue(&name)).await?;
            }
            let executed = call(to, xid, coordinator.clock.tick()).await?;
            coordinator
                .observe(executed.vote.as_ref().map_or(0, Vote::timestamp).max(executed.clock))
                .map(|()| executed)
        });
        self.calls.push(call.map(|executed| Event::Executed(resource, executed)).boxed());
    }

    fn on_event(&mut self, event: Event) {
        let (input, result) = match event {
            Event::Executed(resource, Ok(Executed { result, wrote, identity, phase_two, vote, .. })) => {
                vote.into_iter().for_each(|vote| self.handle(Input::Voted(resource.clone(), Ok(vote))));
                let progress = Progress { wrote, commits_alone: !identity.is_empty(), phase_two };
                self.identities.insert(resource.clone(), identity);
                (Input::Executed(resource, Ok(progress)), Ok(result))
            }
            Event::Executed(resource, Err(error)) => (Input::Executed(resource, Err(error.clone())), Err(error)),
            Event::Input(input @ Input::WentBack(Ok(_))) => (input, Ok(v1::StatementResult::default())),
            Event::Input(input) => return self.handle(input),
            Event::Nothing => return,
        };
        self.handle(input);
        self.running.take().map(|client| client.send(result));
    }

    fn handle(&mut self, input: Input) {
        self.observe_input(&input);
        self.machine.handle(input).into_iter().for_each(|effect| self.carry_out(effect));
    }
}

/// We see nothing of what an enlisted connection does, so its branch always prepares.
fn enlisted(phase_two: PhaseTwo) -> Executed {
    Executed {
        result: v1::StatementResult::default(),
        wrote: true,
        identity: Vec::new(),
        phase_two,
        clock: 0,
        vote: None,
    }
}
