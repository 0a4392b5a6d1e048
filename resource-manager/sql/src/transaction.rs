//! What SQL remembers about a transaction, beside what the engine does.

use std::collections::BTreeSet;

use unanim_engine::{Savepoint, Transaction, TransactionOptions};
use unanim_proto::{Error, SqlState};

use crate::execute::Moves;
use crate::{Modes, Result};

pub const SAVEPOINTS_MAX: usize = 10_000;

#[derive(Default)]
pub struct TransactionState {
    /// For the transaction that follows if a routine ends this one. `None` if none may, as in a branch.
    pub(crate) options: Option<TransactionOptions>,
    /// Set for a lone SELECT, which reads a snapshot whatever its level, and so must not write through a function.
    pub only_reads: bool,
    /// Set for a branch of a global transaction, where a routine's savepoint lasts for only one statement.
    pub is_global: bool,
    /// Whether any statement has run in it.
    pub is_used: bool,
    /// Whether a routine has committed changes in a transaction that this one has taken the place of.
    pub(crate) has_committed: bool,
    /// Oldest first.
    savepoints: Vec<Named>,
    /// How many of those are from before the running statement. They are needed again if it fails.
    inherited: usize,
    /// Where each running block is undone to if it fails. A routine that commits or rolls back lowers them.
    pub(crate) floors: Vec<Savepoint>,
    pub(crate) moves: Moves,
    /// What a routine's SET TRANSACTION has put in the place of `options`.
    pub(crate) modes: Modes,
}

struct Named {
    name: String,
    place: Savepoint,
    /// How many statements it was set within. A trigger sees only its own, so it cannot undo its statement's work.
    scope: usize,
}

impl TransactionState {
    /// For a transaction that a routine may end.
    pub fn local(options: TransactionOptions) -> Self {
        Self { options: Some(TransactionOptions { began_at: None, snapshot: None, ..options }), ..Self::default() }
    }

    pub(crate) fn reading() -> Self {
        Self { only_reads: true, ..Self::default() }
    }

    /// Running the transaction again would repeat what a routine has committed on its way.
    pub fn qualify(&self, error: Error) -> Error {
        if !self.has_committed {
            return error;
        }
        error.leading_to(error.sqlstate(), "a routine committed, but then").retryable(false)
    }

    /// As in MySQL and Oracle, a savepoint replaces an earlier one of the same name.
    pub fn set_savepoint(&mut self, transaction: &Transaction, name: String, scope: usize) -> Result<()> {
        if let Some(earlier) = self.find(&name, scope).ok().filter(|&at| at >= self.inherited) {
            self.savepoints.remove(earlier);
        }
        if self.savepoints.len() >= SAVEPOINTS_MAX {
            return Err(too_many_savepoints());
        }
        self.is_used = true;
        self.savepoints.push(Named { name, place: transaction.savepoint(), scope });
        Ok(())
    }

    /// Keeps the savepoint, drops those after it, and returns the place that the caller must roll back to.
    pub fn return_to(&mut self, name: &str, scope: usize) -> Result<Savepoint> {
        let index = self.find(name, scope)?;
        self.truncate(index + 1);
        let place = self.savepoints[index].place;
        self.floors.iter_mut().for_each(|floor| *floor = place.min(*floor));
        self.moves.forget_from(place);
        Ok(place)
    }

    /// Drops the savepoint and those after it.
    pub fn release_savepoint(&mut self, name: &str, scope: usize) -> Result<()> {
        self.truncate(self.find(name, scope)?);
        Ok(())
    }

    fn truncate(&mut self, count: usize) {
        self.savepoints.truncate(count);
        self.inherited = self.inherited.min(count);
    }

    pub(crate) fn begin_statement(&mut self, transaction: &Transaction) {
        // A coordinator may have rolled it back to a savepoint of its own.
        self.moves.forget_from(transaction.savepoint());
        self.inherited = self.savepoints.len();
    }

    /// The savepoints that it has set go if it has failed, and otherwise replace those of their names.
    pub(crate) fn end_statement(&mut self, has_succeeded: bool) {
        let own = self.savepoints.split_off(std::mem::take(&mut self.inherited).min(self.savepoints.len()));
        if has_succeeded && !own.is_empty() {
            let names: BTreeSet<_> = own.iter().map(|it| &it.name).collect();
            self.savepoints.retain(|it| !names.contains(&it.name));
            self.savepoints.extend(own);
        }
    }

    fn find(&self, name: &str, scope: usize) -> Result<usize> {
        self.savepoints.iter().rposition(|it| it.name == name && it.scope == scope).ok_or_else(|| no_savepoint(name))
    }

    /// Drops the savepoints of statements that have ended, and whatever lies beyond the transaction's present end.
    pub(crate) fn prune(&mut self, transaction: &Transaction, scope: usize) {
        while self.savepoints.pop_if(|it| it.scope > scope || it.place > transaction.savepoint()).is_some() {}
        self.moves.forget_from(transaction.savepoint());
    }

    /// For a transaction that has taken the place of the last.
    pub(crate) fn restart(&mut self, transaction: &Transaction) {
        self.truncate(0);
        (self.is_used, self.moves, self.modes) = Default::default();
        self.floors.fill(transaction.savepoint());
    }
}

pub fn too_many_savepoints() -> Error {
    Error::new(SqlState::LIMIT_EXCEEDED, format!("a transaction may have {SAVEPOINTS_MAX} savepoints"))
}

pub fn no_savepoint(name: &str) -> Error {
    Error::new(SqlState::NO_SAVEPOINT, format!("savepoint {name:?} does not exist"))
}
