//! The transactions that drivers own, and who may tell them what.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use unanim_proto::{Error, SqlState, v1};

use crate::driver::Command;
use crate::ids::Token;
use crate::{ResourceName, Result, TransactionId};

const RESERVED_MAX: usize = 100_000;

const SWEEP_EVERY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Registry {
    /// While a transaction is listed, recovery keeps away from its branches.
    pub owned: BTreeMap<TransactionId, Owned>,
    /// Ids that a batch may still take.
    pub reserved: BTreeSet<TransactionId>,
    swept: Option<Instant>,
}

pub struct Owned {
    /// Taken by the client's commit or rollback, so that there is only one. A channel makes room for 32 commands at
    /// once, so they are boxed.
    pub commands: Option<mpsc::UnboundedSender<Box<Command>>>,
    /// Those of the originator's token and the shared one, if it has any.
    pub secrets: Option<(u128, u128)>,
    pub stage: Stage,
    /// Whether its client has heard how it ended, or is not there to hear it.
    pub is_answered: bool,
    pub began: Instant,
    pub branches: Vec<Timeline>,
    /// Why phase two last failed, until it succeeds.
    pub problem: Option<Error>,
}

/// What has happened in one branch, for people to see.
pub struct Timeline {
    pub resource: ResourceName,
    /// The start of its latest statement.
    pub statement: String,
    /// An operator has given up on delivering the decision.
    pub is_abandoned: bool,
    times: [Option<Instant>; MILESTONES.len()],
}

#[derive(Clone, Copy)]
pub enum Milestone {
    Started,
    Executing,
    Executed,
    Preparing,
    Voted,
    Committing,
    Committed,
}

const MILESTONES: [&str; 7] = ["started", "executing", "executed", "preparing", "voted", "committing", "committed"];

impl Milestone {
    pub fn name(self) -> &'static str {
        MILESTONES[self as usize]
    }
}

impl Timeline {
    pub fn new(resource: ResourceName) -> Self {
        Self { resource, statement: String::new(), is_abandoned: false, times: Default::default() }
    }

    pub fn reach(&mut self, milestone: Milestone) {
        self.times[milestone as usize] = Some(Instant::now());
    }

    pub fn reached(&self, milestone: Milestone) -> Option<Instant> {
        self.times[milestone as usize]
    }

    /// Oldest first.
    pub fn events(&self) -> Vec<v1::BranchEvent> {
        let mut events: Vec<_> =
            self.times.iter().zip(MILESTONES).filter_map(|(time, name)| Some(((*time)?, name))).collect();
        events.sort_by_key(|(time, _)| *time);
        let now = Instant::now();
        events
            .into_iter()
            .map(|(time, name)| v1::BranchEvent { name: name.into(), age_us: (now - time).as_micros() as u64 })
            .collect()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Undecided,
    Committing,
    /// Kept only for its last calls, or so that its client can be told why it rolled back.
    Over,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Originator,
    Sharer,
}

impl Owned {
    pub fn new(stage: Stage) -> Self {
        let (commands, secrets, branches, problem) = Default::default();
        Self {
            commands,
            secrets,
            stage,
            is_answered: stage != Stage::Undecided,
            began: Instant::now(),
            branches,
            problem,
        }
    }

    pub fn branch(&mut self, resource: &str) -> Option<&mut Timeline> {
        self.branches.iter_mut().find(|branch| *branch.resource == *resource)
    }
}

impl Registry {
    pub fn admit(&mut self, id: TransactionId, owned: Owned, limit: usize) -> Result<()> {
        // Seldom, since refusals must stay cheap when they are many.
        if self.owned.len() >= limit && self.swept.is_none_or(|swept| swept.elapsed() >= SWEEP_EVERY) {
            self.owned.retain(|_, it| it.stage != Stage::Over);
            self.swept = Some(Instant::now());
        }
        if self.owned.len() >= limit {
            let message = format!("{limit} transactions are open already");
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message).retryable(true));
        }
        self.owned.insert(id, owned);
        Ok(())
    }

    pub fn reserve(&mut self, id: TransactionId) {
        if self.reserved.len() >= RESERVED_MAX {
            self.reserved.pop_first();
        }
        self.reserved.insert(id);
    }

    pub fn stage(&self, id: TransactionId) -> Stage {
        self.owned.get(&id).map_or(Stage::Over, |owned| owned.stage)
    }

    /// `None` if the transaction is not here.
    pub fn role(&self, token: Token) -> Result<Option<Role>> {
        match self.owned.get(&token.id).map(|owned| owned.secrets) {
            None => Ok(None),
            Some(Some((secret, _))) if secret == token.secret => Ok(Some(Role::Originator)),
            Some(Some((_, secret))) if secret == token.secret => Ok(Some(Role::Sharer)),
            Some(_) => {
                Err(Error::new(SqlState::NO_TRANSACTION, format!("that is no token of transaction {}", token.id)))
            }
        }
    }

    /// Commands arrive in the order of these calls, and none after a commit or a rollback.
    pub fn send(&mut self, id: TransactionId, command: Command) -> Result<()> {
        let owned = self.owned.get_mut(&id).ok_or_else(|| not_open(id))?;
        let is_last = matches!(command, Command::Commit(_) | Command::Rollback(_));
        let ending = || Error::new(SqlState::NO_TRANSACTION, format!("transaction {id} is not open: it is ending"));
        let sent = owned.commands.as_ref().ok_or_else(ending)?.send(Box::new(command));
        owned.commands.take_if(|_| is_last);
        sent.map_err(|_| not_open(id))
    }
}

pub fn not_open(id: TransactionId) -> Error {
    let message = format!("transaction {id} is not open: it has ended, or this coordinator never began it");
    Error::new(SqlState::NO_TRANSACTION, message)
}
