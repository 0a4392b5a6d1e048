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

use unanim_host::Timestamp;
use unanim_proto::{Error, Outcome, SqlState};

use crate::ResourceName;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    ReadOnly,
    OnePhase,
    TwoPhase,
}

/// A "yes".
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vote {
    /// The commit timestamp must not be below it.
    pub timestamp: Timestamp,
    /// The identity of the database that prepared the branch, or `None` if the branch changed nothing.
    pub prepared_by: Option<Vec<u8>>,
}

/// A prepared branch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Voter {
    pub resource: ResourceName,
    pub identity: Vec<u8>,
}

#[derive(Debug, Clone)]
pub enum Input {
    /// The running statement ended, and if it succeeded, whether its branch has written by now.
    Executed(Result<bool, Error>),
    /// The client's last word. Only one of the two ever comes.
    Commit,
    Rollback,
    /// A timeout, a cancellation, or a statement that could not even start.
    Abort(Error),
    Voted(ResourceName, Result<Vote, Error>),
    CommittedAlone(Result<Timestamp, Error>),
    /// The decision's sync finished.
    Decided(Result<(), Error>),
    Delivered(Voter, Result<(), Error>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    Prepare(ResourceName),
    /// Commit in one phase, at or above this timestamp.
    CommitAlone(ResourceName, Timestamp),
    /// Log the commit, and sync it.
    Decide(Timestamp, Vec<Voter>),
    /// Send the decision. After a failure, pause first.
    Deliver {
        voter: Voter,
        timestamp: Timestamp,
        after: Option<Error>,
    },
    /// Let a branch that only read give up its locks. It needs no answer.
    Release(ResourceName, Timestamp),
    /// Give up on all calls in progress, fail the running statement with this error, and roll these branches back.
    /// One try is enough, since recovery finds whatever stays prepared.
    RollBack(Vec<ResourceName>, Error),
    /// Answer the client's commit.
    Answer(Result<Protocol, Error>),
    /// Every branch has the decision.
    Retire,
}

#[derive(Debug, Clone)]
enum Phase {
    Working {
        running: Option<ResourceName>,
        failed: Option<Error>,
    },
    /// Rolled back, but the client has yet to hear of it.
    Aborted {
        cause: Error,
    },
    /// `lone_writer` is not asked, and decides by itself if the others turn out to have only read.
    Voting {
        awaited: BTreeSet<ResourceName>,
        lone_writer: Option<ResourceName>,
    },
    CommittingAlone,
    /// The decision is written but not known to be durable. Nobody may be told, and nothing may abort it.
    Deciding,
    /// There is no deadline here: phase two is tried until it succeeds.
    Committing {
        unacknowledged: BTreeSet<ResourceName>,
    },
    /// The log failed under the decision. Only reading it after a restart can tell the outcome.
    InDoubt,
    Done,
}

#[derive(Debug, Clone)]
pub struct Transaction {
    phase: Phase,
    /// Whether each branch has written.
    branches: BTreeMap<ResourceName, bool>,
    prepared: Vec<Voter>,
    readers: Vec<ResourceName>,
    /// The largest vote so far.
    timestamp: Timestamp,
}

impl Transaction {
    pub fn begin() -> Self {
        let phase = Phase::Working { running: None, failed: None };
        Self { phase, branches: BTreeMap::new(), prepared: Vec::new(), readers: Vec::new(), timestamp: 0 }
    }

    /// Takes up a decision that the log holds and has not retired.
    pub fn resume(timestamp: Timestamp, prepared: Vec<Voter>) -> (Self, Vec<Effect>) {
        let mut transaction = Self { prepared, timestamp, ..Self::begin() };
        let effects = transaction.deliver();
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

    /// Admits a statement, and says whether it is the first of its branch. [`Input::Executed`] follows.
    pub fn start_statement(&mut self, resource: Result<ResourceName, Error>) -> Result<bool, Error> {
        let (running, failed) = match &mut self.phase {
            Phase::Working { failed: Some(cause), .. } => return Err(cause.rollback_only()),
            Phase::Working { running, failed } => (running, failed),
            // A timeout says so itself, since the client has seen no error yet.
            Phase::Aborted { cause } if cause.sqlstate() == SqlState::CANCELLED => return Err(cause.clone()),
            Phase::Aborted { cause } => return Err(cause.rollback_only()),
            _ => return Err(Error::new(SqlState::NO_TRANSACTION, "the transaction is being committed")),
        };
        let resource = if running.is_some() { Err(still_running()) } else { resource };
        let resource = resource.map_err(|error| failed.insert(error).clone())?;
        *running = Some(resource.clone());
        let is_first = !self.branches.contains_key(&resource);
        self.branches.entry(resource).or_default();
        Ok(is_first)
    }

    pub fn handle(&mut self, input: Input) -> Vec<Effect> {
        match (&mut self.phase, input) {
            (Phase::Working { running, failed }, Input::Executed(result)) => match (running.take(), result) {
                (Some(resource), Ok(wrote)) => {
                    self.branches.insert(resource, wrote);
                    Vec::new()
                }
                (_, Err(cause)) if ends_branch(&cause) => self.abort_early(cause),
                // Half a transfer must not commit because somebody ignored an error.
                (_, Err(cause)) => {
                    failed.get_or_insert(cause);
                    Vec::new()
                }
                (None, Ok(_)) => Vec::new(),
            },
            (Phase::Working { .. }, Input::Abort(cause)) => self.abort_early(cause),
            (Phase::Working { .. }, Input::Rollback) => {
                self.phase = Phase::Done;
                vec![self.roll_back(Error::new(SqlState::CANCELLED, "the transaction was rolled back"))]
            }
            (Phase::Working { failed: Some(cause), .. }, Input::Commit) => {
                let cause = cause.rollback_only();
                self.refuse_commit(cause)
            }
            (Phase::Working { running: Some(_), .. }, Input::Commit) => self.refuse_commit(still_running()),
            (Phase::Working { .. }, Input::Commit) => self.ask_for_votes(),

            (Phase::Aborted { cause }, Input::Commit) => {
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
                if awaited.remove(&resource) {
                    self.timestamp = self.timestamp.max(vote.timestamp);
                    match vote.prepared_by {
                        Some(identity) => self.prepared.push(Voter { resource, identity }),
                        None => self.readers.push(resource),
                    }
                }
                self.count_votes()
            }

            (Phase::CommittingAlone, Input::CommittedAlone(Ok(timestamp))) => {
                (self.timestamp, self.phase) = (timestamp, Phase::Done);
                self.succeed(Protocol::OnePhase)
            }
            (Phase::CommittingAlone, Input::CommittedAlone(Err(cause))) => self.refuse_commit(cause),

            (Phase::Deciding, Input::Decided(Ok(()))) => {
                // The client need not wait for phase two, because whoever reads a prepared row does.
                let mut effects = self.deliver();
                effects.extend(self.succeed(Protocol::TwoPhase));
                effects
            }
            (Phase::Deciding, Input::Decided(Err(cause))) => {
                self.phase = Phase::InDoubt;
                vec![Effect::Answer(Err(cause.leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown")))]
            }

            (Phase::Committing { .. }, Input::Delivered(voter, Err(cause))) => {
                vec![Effect::Deliver { voter, timestamp: self.timestamp, after: Some(cause) }]
            }
            (Phase::Committing { unacknowledged }, Input::Delivered(voter, Ok(()))) => {
                unacknowledged.remove(&voter.resource);
                if !unacknowledged.is_empty() {
                    return Vec::new();
                }
                self.phase = Phase::Done;
                vec![Effect::Retire]
            }

            // Above all, an abort that comes once the decision is being written.
            _ => Vec::new(),
        }
    }

    fn ask_for_votes(&mut self) -> Vec<Effect> {
        let mut writers = self.branches.iter().filter(|(_, wrote)| **wrote).map(|(resource, _)| resource);
        let lone_writer = writers.next().filter(|_| writers.next().is_none()).cloned();
        // Readers vote too. One that has lost its locks may have read what is no longer true.
        let awaited: BTreeSet<_> =
            self.branches.keys().filter(|&it| Some(it) != lone_writer.as_ref()).cloned().collect();
        let mut effects: Vec<_> = awaited.iter().cloned().map(Effect::Prepare).collect();
        self.phase = Phase::Voting { awaited, lone_writer };
        effects.extend(self.count_votes());
        effects
    }

    fn count_votes(&mut self) -> Vec<Effect> {
        let Phase::Voting { awaited, lone_writer } = &mut self.phase else { return Vec::new() };
        if !awaited.is_empty() {
            return Vec::new();
        }
        match (lone_writer.take(), self.prepared.is_empty()) {
            (None, true) => {
                self.phase = Phase::Done;
                self.succeed(Protocol::ReadOnly)
            }
            (Some(writer), true) => {
                self.phase = Phase::CommittingAlone;
                vec![Effect::CommitAlone(writer, self.timestamp)]
            }
            // A branch that seemed to have only read has prepared, so the writer is not alone after all.
            (Some(writer), false) => {
                awaited.insert(writer.clone());
                vec![Effect::Prepare(writer)]
            }
            (None, false) => {
                self.phase = Phase::Deciding;
                vec![Effect::Decide(self.timestamp, self.prepared.clone())]
            }
        }
    }

    fn deliver(&mut self) -> Vec<Effect> {
        self.phase = Phase::Committing { unacknowledged: self.prepared.iter().map(|it| it.resource.clone()).collect() };
        self.prepared.drain(..).map(|voter| Effect::Deliver { voter, timestamp: self.timestamp, after: None }).collect()
    }

    fn succeed(&mut self, protocol: Protocol) -> Vec<Effect> {
        let releases = self.readers.drain(..).map(|reader| Effect::Release(reader, self.timestamp));
        releases.chain([Effect::Answer(Ok(protocol))]).collect()
    }

    fn roll_back(&self, cause: Error) -> Effect {
        Effect::RollBack(self.branches.keys().cloned().collect(), cause)
    }

    fn abort_early(&mut self, cause: Error) -> Vec<Effect> {
        self.phase = Phase::Aborted { cause: cause.clone() };
        vec![self.roll_back(cause)]
    }

    fn refuse_commit(&mut self, cause: Error) -> Vec<Effect> {
        // A lone writer that did not answer may have committed. A voter that did not answer is simply outvoted.
        let is_unknown = matches!(self.phase, Phase::CommittingAlone) && cause.outcome() == Some(Outcome::Unknown);
        let answer = if is_unknown { cause.clone() } else { not_committed(&cause) };
        self.phase = Phase::Done;
        vec![self.roll_back(cause), Effect::Answer(Err(answer))]
    }
}

/// Whether the participant has rolled the whole branch back, or may have.
fn ends_branch(error: &Error) -> bool {
    error.sqlstate().ends_transaction() || error.sqlstate() == SqlState::UNREACHABLE
}

fn still_running() -> Error {
    Error::new(SqlState::WRONG_STATE, "another statement of the transaction is still running")
}

fn not_committed(cause: &Error) -> Error {
    // A participant whose disk failed under its vote does not know its state. We know ours.
    let sqlstate = if cause.outcome() == Some(Outcome::Unknown) { SqlState::IO_ERROR } else { cause.sqlstate() };
    cause.leading_to(sqlstate, "rolled back").rolled_back()
}
