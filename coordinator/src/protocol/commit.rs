//! One global transaction, from its first statement to its last acknowledgement.
//!
//! ```text
//!                   no writer ┌──────────────────────────────────────────────┐
//! Working ── commit ──▶ Voting ── one writer ──▶ CommittingAlone ────────────┤
//!    │                     │ └─── more ──▶ Deciding ── synced ──▶ Committing ┤
//!    └─ abort ─▶ Aborted ──┴─ a "no", or abort ──────────────────────────────┴─▶ Done
//! ```
//!
//! Everything that can end a transaction is an [`Input`] to this one machine, so there is one decision. Only a commit
//! is logged: a transaction with no record is presumed to have rolled back.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::RangeInclusive;

use unanim_host::Timestamp;
use unanim_proto::{Error, Outcome, SqlState};

use super::statements::{Branch, PhaseTwo, Progress, Savepoints};
use crate::{ResourceName, TransactionId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    ReadOnly,
    OnePhase,
    TwoPhase,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Success {
    Committed(Protocol),
    /// It has committed in two phases, but the readers of these resources do not see that yet.
    Pending(Vec<ResourceName>),
    /// It rolled back, because this one has committed with the same idempotency key.
    RepeatOf(TransactionId),
}

/// A "yes". The commit timestamp must not be below its `timestamp`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Vote {
    /// With the identity of the database that prepared the branch.
    Prepared { timestamp: Timestamp, identity: Vec<u8> },
    /// The branch changed nothing. It may lose its locks unnoticed, and then only timestamps above `ceiling` can
    /// overwrite what it read, so the commit timestamp must not be above that.
    ReadOnly { timestamp: Timestamp, ceiling: Timestamp },
}

impl Vote {
    pub fn timestamp(&self) -> Timestamp {
        let (Self::Prepared { timestamp, .. } | Self::ReadOnly { timestamp, .. }) = self;
        *timestamp
    }
}

/// A prepared branch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Voter {
    pub resource: ResourceName,
    pub identity: Vec<u8>,
}

#[derive(Debug, Clone)]
pub enum Input {
    Executed(ResourceName, Result<Progress, Error>),
    /// Whether each branch that went back to a savepoint still has changes.
    WentBack(Result<Vec<(ResourceName, bool)>, Error>),
    /// The client's last word. Only one of the two ever comes.
    Commit,
    Rollback,
    /// A timeout, a cancellation, a wound, or a rollback by somebody other than the client.
    Abort(Error),
    Voted(ResourceName, Result<Vote, Error>),
    CommittedAlone(Result<Timestamp, Error>),
    /// The decision's sync finished, or the transaction that has its idempotency key came first.
    Decided(Result<Option<TransactionId>, Error>),
    Delivered(Voter, Result<(), Error>),
    /// The client has waited long enough for phase two.
    Waited,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    Prepare(ResourceName),
    /// Commit in one phase, at a timestamp in this range.
    CommitAlone(ResourceName, RangeInclusive<Timestamp>),
    /// Log the commit, and sync it.
    Decide(Timestamp, Vec<Voter>),
    /// Send the decision. After a failure, pause first.
    Deliver {
        voter: Voter,
        timestamp: Timestamp,
        after: Option<Error>,
    },
    /// Start the timer for [`Input::Waited`].
    Wait,
    /// The client is about to hear of a commit that this branch has yet to apply.
    Overdue(Voter, Timestamp),
    /// Let a branch that only read give up its locks. It needs no answer.
    Release(ResourceName, Timestamp),
    /// Give up on all calls in progress, fail the running statement with this error, and roll these branches back.
    /// One try is enough, since recovery finds whatever stays prepared.
    RollBack(Vec<ResourceName>, Error),
    /// It has ended for certain without a decision: committed in this way, or else rolled back.
    Note(Option<(Protocol, Timestamp)>),
    /// Answer the client's commit.
    Answer(Result<Success, Error>),
    /// Every branch has the decision.
    Retire,
}

#[derive(Debug, Clone)]
pub(super) enum Phase {
    Working {
        busy: bool,
        failed: Option<Error>,
    },
    /// Rolled back, but the client has yet to end it.
    Aborted {
        cause: Error,
        told: bool,
    },
    /// `lone_writer` is not asked, and decides by itself if the others turn out to have only read.
    Voting {
        awaited: BTreeSet<ResourceName>,
        lone_writer: Option<ResourceName>,
    },
    CommittingAlone(ResourceName),
    /// The decision is written but not known to be durable. Nobody may be told, and nothing may abort it.
    Deciding,
    /// There is no deadline here: phase two is tried until it succeeds.
    Committing {
        unacknowledged: Vec<Voter>,
        client_waits: bool,
    },
    /// The log failed under the decision. Only reading it after a restart can tell the outcome.
    InDoubt,
    Done,
}

#[derive(Debug, Clone)]
pub struct Transaction {
    pub(super) phase: Phase,
    pub(super) branches: BTreeMap<ResourceName, Branch>,
    pub(super) savepoints: Savepoints,
    /// With an idempotency key it needs a decision, however few branches wrote.
    has_key: bool,
    /// The branches that were asked before the commit, with their votes if those have come.
    asked_early: BTreeMap<ResourceName, Option<Vote>>,
    prepared: Vec<Voter>,
    /// The ceiling of each.
    readers: BTreeMap<ResourceName, Timestamp>,
    /// The largest vote so far.
    timestamp: Timestamp,
}

impl Transaction {
    pub fn begin(has_key: bool) -> Self {
        let (branches, savepoints, asked_early, prepared, readers) = Default::default();
        let phase = Phase::Working { busy: false, failed: None };
        Self { phase, branches, savepoints, has_key, asked_early, prepared, readers, timestamp: 0 }
    }

    /// Takes up a decision that the log holds and has not retired.
    pub fn resume(timestamp: Timestamp, prepared: Vec<Voter>) -> (Self, Vec<Effect>) {
        let mut transaction = Self { prepared, timestamp, ..Self::begin(false) };
        let effects = transaction.deliver(false).into_iter().chain(transaction.retire()).collect();
        (transaction, effects)
    }

    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }

    /// Whether the client has yet to commit or roll back.
    pub fn awaits_client(&self) -> bool {
        matches!(self.phase, Phase::Working { .. } | Phase::Aborted { .. })
    }

    /// Whether a timeout can still do anything.
    pub fn can_abort(&self) -> bool {
        matches!(self.phase, Phase::Working { .. } | Phase::Voting { .. })
    }

    /// Starts phase one beside a running statement that is known to be the last, and is expected to write. It does
    /// nothing unless another branch has written, and all are on nodes.
    pub fn ask_early(&mut self, running: &ResourceName) -> Vec<Effect> {
        let others = || self.branches.iter().filter(|(resource, _)| *resource != running);
        if others().any(|(_, it)| it.progress.wrote)
            && others().all(|(_, it)| it.progress.phase_two == PhaseTwo::Unnoticed)
        {
            self.asked_early = others().map(|(resource, _)| (resource.clone(), None)).collect();
        }
        self.asked_early.keys().cloned().map(Effect::Prepare).collect()
    }

    pub fn handle(&mut self, input: Input) -> Vec<Effect> {
        match (&mut self.phase, input) {
            (Phase::Working { busy, .. }, Input::Executed(resource, Ok(progress))) => {
                *busy = false;
                self.branches.entry(resource).or_default().progress = progress;
                Vec::new()
            }
            (Phase::Working { .. }, Input::Voted(resource, Ok(vote))) => {
                self.asked_early.insert(resource, Some(vote));
                Vec::new()
            }
            // Its disk failed under the vote, so it does not know its state. We know ours.
            (Phase::Working { .. }, Input::Voted(_, Err(cause)) | Input::Executed(_, Err(cause)))
                if !self.asked_early.is_empty() && cause.outcome() == Some(Outcome::Unknown) =>
            {
                self.abort_early(cause.leading_to(SqlState::IO_ERROR, "no vote"))
            }
            (Phase::Working { .. }, Input::Voted(_, Err(cause))) => self.abort_early(cause),
            (Phase::Working { .. }, Input::Executed(_, Err(cause))) if ends_branch(&cause) => self.abort_early(cause),
            // Half a transfer must not commit because somebody ignored an error.
            (Phase::Working { busy, failed }, Input::Executed(_, Err(cause))) => {
                (*busy, *failed) = (false, Some(cause));
                Vec::new()
            }
            (Phase::Working { busy, .. }, Input::WentBack(Ok(branches))) => {
                *busy = false;
                for (resource, wrote) in branches {
                    self.branches.entry(resource).or_default().progress.wrote = wrote;
                }
                Vec::new()
            }
            (Phase::Working { .. }, Input::Abort(cause) | Input::WentBack(Err(cause))) => self.abort_early(cause),
            (Phase::Working { .. }, Input::Rollback) => {
                self.phase = Phase::Done;
                self.roll_back(Error::new(SqlState::CANCELLED, "the transaction was rolled back"))
            }
            (Phase::Working { failed: Some(cause), .. }, Input::Commit) => {
                let cause = cause.rollback_only();
                self.refuse_commit(cause)
            }
            (Phase::Working { busy: true, .. }, Input::Commit) => self
                .refuse_commit(Error::new(SqlState::WRONG_STATE, "a statement of the transaction was still running")),
            (Phase::Working { .. }, Input::Commit) => self.ask_for_votes(),

            (Phase::Aborted { cause, .. }, Input::Commit) => {
                let answer = Effect::Answer(Err(not_committed(cause)));
                self.phase = Phase::Done;
                vec![answer]
            }
            (Phase::Aborted { .. }, Input::Rollback) => {
                self.phase = Phase::Done;
                Vec::new()
            }

            (Phase::Voting { .. }, Input::Abort(cause) | Input::Voted(_, Err(cause))) => self.refuse_commit(cause),
            (Phase::Voting { awaited, .. }, Input::Voted(resource, Ok(vote))) => {
                awaited.remove(&resource);
                self.take_vote(resource, vote)
            }

            (Phase::CommittingAlone(_), Input::CommittedAlone(Ok(timestamp))) => {
                self.timestamp = timestamp;
                self.end_undecided(Protocol::OnePhase)
            }
            // Its clock is past a reader's ceiling. A prepare fixes the timestamp, and the reader can be asked again.
            (Phase::CommittingAlone(writer), Input::CommittedAlone(Err(cause)))
                if cause.sqlstate() == SqlState::XA_RETRY =>
            {
                let writer = writer.clone();
                self.ask([writer].into(), None)
            }
            // A lone writer that did not answer may have committed. A voter that did not answer is simply outvoted.
            (Phase::CommittingAlone(writer), Input::CommittedAlone(Err(cause)))
                if cause.outcome() == Some(Outcome::Unknown) =>
            {
                let mut effects = vec![Effect::RollBack(vec![writer.clone()], cause.clone())];
                // The readers must allow for the latest timestamp that it could have taken.
                let latest = Some(self.ceiling()).filter(|&it| it < Timestamp::MAX).unwrap_or(self.timestamp);
                effects.extend(self.readers.keys().map(|reader| Effect::Release(reader.clone(), latest)));
                effects.push(Effect::Answer(Err(cause)));
                self.phase = Phase::Done;
                effects
            }
            (Phase::CommittingAlone(_), Input::CommittedAlone(Err(cause))) => self.refuse_commit(cause),

            (Phase::Deciding, Input::Decided(Ok(None))) => {
                let mut effects = self.deliver(true);
                effects.extend(self.release_readers());
                effects.extend(self.answer(false).unwrap_or_else(|| vec![Effect::Wait]));
                effects.extend(self.retire());
                effects
            }
            (Phase::Deciding, Input::Decided(Ok(Some(first)))) => {
                self.phase = Phase::Done;
                let mut effects = self.roll_back(Error::new(SqlState::CANCELLED, "the transaction is a repeat"));
                effects.push(Effect::Answer(Ok(Success::RepeatOf(first))));
                effects
            }
            (Phase::Deciding, Input::Decided(Err(cause))) => {
                self.phase = Phase::InDoubt;
                vec![Effect::Answer(Err(cause.leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown")))]
            }

            (Phase::Committing { .. }, Input::Delivered(voter, Err(cause))) => {
                vec![Effect::Deliver { voter, timestamp: self.timestamp, after: Some(cause) }]
            }
            (Phase::Committing { unacknowledged, .. }, Input::Delivered(voter, Ok(()))) => {
                unacknowledged.retain(|it| *it != voter);
                self.answer(false).into_iter().flatten().chain(self.retire()).collect()
            }
            (Phase::Committing { .. }, Input::Waited) => self.answer(true).unwrap_or_default(),

            // Above all, an abort that comes once the decision is being written.
            _ => Vec::new(),
        }
    }

    fn ask_for_votes(&mut self) -> Vec<Effect> {
        let mut writers = self.branches.iter().filter(|(_, branch)| branch.progress.wrote);
        let may_be_alone = !self.has_key && self.asked_early.is_empty();
        let lone_writer = writers.next().filter(|(_, it)| it.progress.commits_alone && may_be_alone);
        let lone_writer = lone_writer.filter(|_| writers.next().is_none()).map(|(resource, _)| resource.clone());
        // Readers vote too. One that has lost its locks may have read what is no longer true.
        let voters = self.branches.keys().filter(|&it| Some(it) != lone_writer.as_ref()).cloned().collect();
        let (mut effects, early) = (self.ask(voters, lone_writer), mem::take(&mut self.asked_early));
        effects.retain(|effect| !matches!(effect, Effect::Prepare(resource) if early.contains_key(resource)));
        effects.extend(self.count_votes());
        for (resource, vote) in early {
            effects.extend(vote.into_iter().flat_map(|vote| self.handle(Input::Voted(resource.clone(), Ok(vote)))));
        }
        effects
    }

    fn ask(&mut self, awaited: BTreeSet<ResourceName>, lone_writer: Option<ResourceName>) -> Vec<Effect> {
        let effects = awaited.iter().cloned().map(Effect::Prepare).collect();
        self.phase = Phase::Voting { awaited, lone_writer };
        effects
    }

    fn take_vote(&mut self, resource: ResourceName, vote: Vote) -> Vec<Effect> {
        match (vote, self.readers.get_mut(&resource)) {
            (Vote::Prepared { timestamp, identity }, None) => {
                self.timestamp = self.timestamp.max(timestamp);
                self.prepared.push(Voter { resource, identity });
            }
            (Vote::ReadOnly { timestamp, ceiling }, None) => {
                self.timestamp = self.timestamp.max(timestamp);
                self.readers.insert(resource, ceiling);
            }
            // It has read nothing since its first vote, so only the ceiling counts.
            (Vote::ReadOnly { ceiling, .. }, Some(earlier)) if ceiling >= self.timestamp => *earlier = ceiling,
            (_, Some(_)) => {
                let cause = Error::new(SqlState::SERIALIZATION_FAILURE, "it cannot take the commit timestamp");
                return self.refuse_commit(cause.at(&resource));
            }
        }
        self.count_votes()
    }

    fn count_votes(&mut self) -> Vec<Effect> {
        let Phase::Voting { awaited, lone_writer } = &mut self.phase else { return Vec::new() };
        if !awaited.is_empty() {
            return Vec::new();
        }
        let lone_writer = lone_writer.take();
        let too_low = self.readers.iter().filter(|(_, ceiling)| **ceiling < self.timestamp);
        let too_low: BTreeSet<_> = too_low.map(|(reader, _)| reader.clone()).collect();
        match (lone_writer, self.prepared.is_empty()) {
            (lone_writer, _) if !too_low.is_empty() => self.ask(too_low, lone_writer),
            (None, true) if !self.has_key => self.end_undecided(Protocol::ReadOnly),
            (Some(writer), true) => {
                self.phase = Phase::CommittingAlone(writer.clone());
                vec![Effect::CommitAlone(writer, self.timestamp..=self.ceiling())]
            }
            // A branch that seemed to have only read has prepared, so the writer is not alone after all.
            (Some(writer), false) => self.ask([writer].into(), None),
            (None, _) => {
                self.phase = Phase::Deciding;
                vec![Effect::Decide(self.timestamp, self.prepared.clone())]
            }
        }
    }

    fn ceiling(&self) -> Timestamp {
        self.readers.values().copied().min().unwrap_or(Timestamp::MAX)
    }

    fn deliver(&mut self, client_waits: bool) -> Vec<Effect> {
        self.phase = Phase::Committing { unacknowledged: self.prepared.clone(), client_waits };
        self.prepared.drain(..).map(|voter| Effect::Deliver { voter, timestamp: self.timestamp, after: None }).collect()
    }

    /// Answers a client that waits in phase two, unless there is reason to wait on.
    fn answer(&mut self, has_waited: bool) -> Option<Vec<Effect>> {
        let Phase::Committing { unacknowledged, client_waits: client_waits @ true } = &mut self.phase else {
            return None;
        };
        let phase_two = |voter: &Voter| self.branches[&voter.resource].progress.phase_two;
        if !has_waited && unacknowledged.iter().any(|voter| phase_two(voter) == PhaseTwo::Awaited) {
            return None;
        }
        *client_waits = false;
        let pending = || unacknowledged.iter().filter(|voter| phase_two(voter) != PhaseTwo::Unnoticed);
        let names: Vec<_> = pending().map(|voter| voter.resource.clone()).collect();
        let success = if names.is_empty() { Success::Committed(Protocol::TwoPhase) } else { Success::Pending(names) };
        let overdue = pending().map(|voter| Effect::Overdue(voter.clone(), self.timestamp));
        Some(overdue.chain([Effect::Answer(Ok(success))]).collect())
    }

    fn retire(&mut self) -> Option<Effect> {
        matches!(&self.phase, Phase::Committing { unacknowledged, .. } if unacknowledged.is_empty()).then(|| {
            self.phase = Phase::Done;
            Effect::Retire
        })
    }

    fn end_undecided(&mut self, protocol: Protocol) -> Vec<Effect> {
        self.phase = Phase::Done;
        let (note, answer) = (Effect::Note(Some((protocol, self.timestamp))), Ok(Success::Committed(protocol)));
        [note].into_iter().chain(self.release_readers()).chain([Effect::Answer(answer)]).collect()
    }

    fn release_readers(&self) -> impl Iterator<Item = Effect> {
        self.readers.keys().map(|reader| Effect::Release(reader.clone(), self.timestamp))
    }

    fn roll_back(&self, cause: Error) -> Vec<Effect> {
        vec![Effect::Note(None), Effect::RollBack(self.branches.keys().cloned().collect(), cause)]
    }

    fn abort_early(&mut self, cause: Error) -> Vec<Effect> {
        let told = matches!(self.phase, Phase::Working { busy: true, .. });
        self.phase = Phase::Aborted { cause: cause.clone(), told };
        self.roll_back(cause)
    }

    fn refuse_commit(&mut self, cause: Error) -> Vec<Effect> {
        self.phase = Phase::Done;
        let answer = Effect::Answer(Err(not_committed(&cause)));
        [self.roll_back(cause), vec![answer]].concat()
    }
}

/// Whether the participant has rolled the whole branch back, or may have, or could not start it.
fn ends_branch(error: &Error) -> bool {
    // A routine's error may have such a code and leave its branch alive. Then it is not retryable.
    (error.sqlstate().ends_transaction() && error.is_retryable())
        || matches!(error.sqlstate(), SqlState::UNREACHABLE | SqlState::TOO_MANY_CONNECTIONS)
}

fn not_committed(cause: &Error) -> Error {
    // A participant whose disk failed under its vote does not know its state. We know ours.
    let sqlstate = if cause.outcome() == Some(Outcome::Unknown) { SqlState::IO_ERROR } else { cause.sqlstate() };
    cause.leading_to(sqlstate, "rolled back").rolled_back()
}
