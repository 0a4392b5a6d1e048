//! Turns the state machine's effects into calls, whose answers are its next inputs.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout};
use unanim_host::Timestamp;
use unanim_proto::{Error, Outcome, SqlState, Xid};

use super::{Driver, Event};
use crate::protocol::{Effect, Input, Success, Voter};
use crate::registry::{Owned, Stage};
use crate::{Decision, Participant, ResourceName, Result};

/// The pause before phase two is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// How long a client waits to hear that its locks are gone. The rollback is certain either way.
const ROLLBACK_WAIT: Duration = Duration::from_secs(1);

/// How long a client waits for phase two, where it has to. That is enough to get over one lost connection.
const PHASE_TWO_WAIT: Duration = Duration::from_secs(3);

impl Driver {
    pub(super) fn carry_out(&mut self, effect: Effect) {
        self.observe_effect(&effect);
        let (coordinator, id) = (self.coordinator.clone(), self.id);
        match effect {
            Effect::Prepare(resource) => {
                let call = self.ask(&resource, |to, xid| async move {
                    let vote = to.prepare(xid, coordinator.clock.tick()).await?;
                    coordinator.observe(vote.timestamp()).map(|()| vote)
                });
                self.expect(call.map(|vote| Input::Voted(resource, vote)));
            }
            Effect::CommitAlone(resource, range) => {
                let (name, identity) = (resource.clone(), self.identities.remove(&resource).unwrap_or_default());
                let call = self.ask(&resource, move |to, xid| async move {
                    // Should we crash now, the roster must tell where to ask, and later changes to it must sort later.
                    coordinator.enrol(&name, &identity).await?;
                    coordinator.pass_barrier().await;
                    // Whoever finds our run ended from now on also finds the branch, and can bar it. One that had
                    // begun after such a look would commit what has been reported as rolled back.
                    if let Some(shared) = coordinator.shared() {
                        Box::pin(shared.confirm_lease()).await?;
                    }
                    let now = coordinator.clock.tick();
                    coordinator.log.cover(now).await?;
                    let range = now.max(*range.start())..=*range.end();
                    let answer = to.commit_one_phase(xid, range, id.receipt()).await;
                    coordinator.note_commit_on(&name);
                    let timestamp = answer?;
                    // It has committed, whatever its clock says.
                    let _ = coordinator.observe(timestamp);
                    Ok(timestamp)
                });
                self.expect(call.map(Input::CommittedAlone));
            }
            Effect::Decide(timestamp, voters) => {
                let decision = Decision { id, timestamp, voters, idempotency_key: self.idempotency_key.take() };
                self.expect(async move {
                    coordinator.pass_barrier().await;
                    Input::Decided(coordinator.log.decide(decision).await)
                });
            }
            Effect::Deliver { voter, timestamp, after } => self.deliver(voter, timestamp, after),
            Effect::Wait => self.answer_by = Some(Instant::now() + PHASE_TWO_WAIT),
            Effect::Overdue(voter, timestamp) => coordinator.overdue.add(id, &voter, timestamp),
            Effect::Release(resource, timestamp) => {
                self.send_once(self.ask(&resource, move |to, xid| async move { to.commit(xid, timestamp, &[]).await }));
            }
            Effect::RollBack(resources, cause) => {
                self.calls.clear();
                self.update_entry(|owned| owned.stage = Stage::Over);
                self.running.take().map(|client| client.send(Err(cause)));
                for resource in resources {
                    let (coordinator, xid) = (coordinator.clone(), coordinator.branch(id, &resource));
                    self.send_once(async move { coordinator.finish_branch(id, &resource, xid, None).await });
                }
            }
            Effect::Note(commit) => {
                coordinator.log.note(id, commit);
                self.update_entry(|owned| owned.stage = Stage::Over);
            }
            Effect::Answer(answer) => self.answer(answer),
            Effect::Retire => {
                coordinator.log.retire(id);
                self.update_entry(|owned| owned.stage = Stage::Over);
            }
        }
    }

    fn answer(&mut self, mut answer: Result<Success>) {
        self.update_entry(|owned| owned.is_answered = true);
        if matches!(answer, Err(_) | Ok(Success::RepeatOf(_))) {
            self.observe_answer(&answer);
            self.refusal = Some(answer);
            return;
        }
        if self.answer_by.take().is_some() && self.coordinator.log.mixed().contains_key(&self.id) {
            let message = "committed, but somebody had rolled one of its branches back";
            answer = Err(Error::new(SqlState::XA_MIXED, message).with_outcome(Outcome::Mixed));
        }
        self.observe_answer(&answer);
        self.commit.take().map(|client| client.send(answer));
    }

    fn deliver(&mut self, voter: Voter, timestamp: Timestamp, after: Option<Error>) {
        let (coordinator, id, is_retry) = (self.coordinator.clone(), self.id, after.is_some());
        let mut is_abandoned = false;
        self.update_entry(|owned| {
            owned.stage = Stage::Committing;
            is_abandoned = is_retry && owned.branch(&voter.resource).is_some_and(|branch| branch.is_abandoned);
            // Waiting alone will not mend it.
            if let Some(error) = after.filter(|error| error.sqlstate() != SqlState::UNREACHABLE)
                && owned.problem.replace(error.clone()).is_none()
            {
                tracing::error!(transaction = %id, %error, "a committed transaction cannot finish; trying again");
            }
        });
        if is_abandoned {
            coordinator.overdue.remove(id, &voter.resource);
            return self.expect(std::future::ready(Input::Delivered(voter, Ok(()))));
        }
        let mut delivery = Box::pin(async move {
            if is_retry {
                Box::pin(sleep(RETRY_AFTER)).await;
            }
            let Voter { resource, identity } = &voter;
            let xid = coordinator.branch(id, resource);
            let result = coordinator.finish_branch(id, resource, xid, Some((timestamp, identity))).await;
            match &result {
                Err(_) => coordinator.overdue.add(id, &voter, timestamp),
                Ok(()) => coordinator.overdue.remove(id, resource),
            }
            let result = result.map_err(|error| error.at(resource));
            Input::Delivered(voter, result)
        });
        // Polled at once, so that it is on its way before the client can hear and send its next statement.
        match (&mut delivery).now_or_never() {
            Some(input) => self.expect(std::future::ready(input)),
            None => self.expect(delivery),
        }
    }

    pub(super) fn update_entry(&self, change: impl FnOnce(&mut Owned)) {
        if let Some(owned) = self.coordinator.registry.lock().owned.get_mut(&self.id) {
            change(owned);
        }
    }

    /// A call about this transaction's branch on a resource, whose error names the resource.
    pub(super) fn ask<T, C, F>(
        &self,
        resource: &ResourceName,
        call: C,
    ) -> impl Future<Output = Result<T>> + use<T, C, F>
    where
        C: FnOnce(Arc<dyn Participant>, Xid) -> F,
        F: Future<Output = Result<T>>,
    {
        let participant = self.coordinator.resource(resource).map(|(_, participant)| participant.clone());
        let (xid, resource) = (self.coordinator.branch(self.id, resource), resource.clone());
        async move { async { call(participant?, xid).await }.await.map_err(|error| error.at(&resource)) }
    }

    pub(super) fn expect(&mut self, input: impl Future<Output = Input> + Send + 'static) {
        self.calls.push(input.map(Event::Input).boxed());
    }

    /// Only our wait is bounded. The call goes on, since a slow resource must still hear it.
    fn send_once(&mut self, call: impl Future<Output = Result<()>> + Send + 'static) {
        self.calls.push(timeout(ROLLBACK_WAIT, tokio::spawn(call)).map(|_| Event::Nothing).boxed());
    }
}
