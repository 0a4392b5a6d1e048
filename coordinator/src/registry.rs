//! The transactions that drivers own, and who may tell them what.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use unanim_proto::{Error, SqlState};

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
    pub resources: Vec<ResourceName>,
    /// Why phase two last failed, until it succeeds.
    pub problem: Option<Error>,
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
        let (commands, secrets, resources, problem) = Default::default();
        Self {
            commands,
            secrets,
            stage,
            is_answered: stage != Stage::Undecided,
            began: Instant::now(),
            resources,
            problem,
        }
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
