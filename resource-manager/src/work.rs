//! A transaction that spans statements, whether it is a session's own or a branch.

use std::collections::BTreeMap;
use std::sync::Arc;

use unanim_engine::{Savepoint, Transaction};
use unanim_proto::{Error, SqlState};
use unanim_sql::{Database, Invocation, Output, Query, SessionState};

use crate::Result;

const SAVEPOINTS_MAX: usize = 10_000;

pub struct Work {
    pub transaction: Transaction,
    /// For a branch that no session is in.
    pub state: SessionState,
    /// Oldest first.
    savepoints: Vec<(String, Savepoint)>,
    /// Those of a global transaction, which its coordinator numbers.
    global_savepoints: BTreeMap<u64, Savepoint>,
    used: bool,
    /// Why the engine rolled it back, once the client has been told.
    lost: Option<Error>,
}

impl Work {
    pub fn new(transaction: Transaction) -> Self {
        let (state, savepoints, global_savepoints) = Default::default();
        Self { transaction, state, savepoints, global_savepoints, used: false, lost: None }
    }

    /// Whether any statement has run in it.
    pub fn is_used(&self) -> bool {
        self.used
    }

    /// Whether the client has been told that it is rolled back.
    pub fn is_lost(&self) -> bool {
        self.lost.is_some()
    }

    /// Fails if the engine has rolled it back: with the cause the first time, and with 25P02 after that.
    pub fn check(&mut self, database: &Database) -> Result<()> {
        if let Some(cause) = &self.lost {
            return Err(cause.leading_to(SqlState::ROLLBACK_ONLY, "the transaction has been rolled back"));
        }
        self.transaction.check().map_err(|cause| self.lost.insert(database.error(cause)).clone())
    }

    pub async fn run(
        &mut self,
        database: &Arc<Database>,
        session: Option<&mut SessionState>,
        query: Arc<Query>,
        invocation: &Invocation,
    ) -> Result<Output> {
        self.check(database)?;
        self.used = true;
        let result = database.run(&mut self.transaction, session.unwrap_or(&mut self.state), query, invocation).await;
        self.check(database)?;
        result
    }

    /// `WITH CONSISTENT SNAPSHOT`.
    pub fn take_snapshot(&mut self, database: &Database) -> Result<()> {
        self.used = true;
        self.transaction.snapshot().map(drop).map_err(|error| database.error(error))
    }

    /// As in MySQL and Oracle, a savepoint replaces an earlier one of the same name.
    pub fn set_savepoint(&mut self, name: String) -> Result<()> {
        self.savepoints.retain(|(earlier, _)| *earlier != name);
        if self.savepoints.len() >= SAVEPOINTS_MAX {
            return Err(too_many_savepoints());
        }
        self.used = true;
        self.savepoints.push((name, self.transaction.savepoint()));
        Ok(())
    }

    /// Keeps the savepoint, and drops those after it.
    pub async fn roll_back_to(&mut self, database: &Database, name: &str) -> Result<()> {
        let index = self.find(name)?;
        self.savepoints.truncate(index + 1);
        self.go_back(database, self.savepoints[index].1).await
    }

    /// Sets those of `numbers` that are new, and drops the rest.
    pub fn set_global_savepoints(&mut self, numbers: &[u64]) -> Result<()> {
        if numbers.len() > SAVEPOINTS_MAX {
            return Err(too_many_savepoints());
        }
        let place = |number| self.global_savepoints.get(number).copied().unwrap_or(self.transaction.savepoint());
        self.global_savepoints = numbers.iter().map(|number| (*number, place(number))).collect();
        Ok(())
    }

    pub async fn roll_back_to_global(&mut self, database: &Database, number: u64) -> Result<()> {
        let savepoint = *self.global_savepoints.get(&number).ok_or_else(|| no_savepoint(&number.to_string()))?;
        self.global_savepoints.retain(|&other, _| other <= number);
        self.go_back(database, savepoint).await
    }

    async fn go_back(&mut self, database: &Database, savepoint: Savepoint) -> Result<()> {
        let result = self.transaction.roll_back_to(savepoint).await;
        self.check(database)?;
        result.map_err(|error| database.error(error))
    }

    /// Drops the savepoint and those after it.
    pub fn release_savepoint(&mut self, name: &str) -> Result<()> {
        self.savepoints.truncate(self.find(name)?);
        Ok(())
    }

    fn find(&self, name: &str) -> Result<usize> {
        self.savepoints.iter().rposition(|(it, _)| it == name).ok_or_else(|| no_savepoint(name))
    }
}

fn too_many_savepoints() -> Error {
    Error::new(SqlState::LIMIT_EXCEEDED, format!("a transaction may have {SAVEPOINTS_MAX} savepoints"))
}

pub fn no_savepoint(name: &str) -> Error {
    Error::new(SqlState::NO_SAVEPOINT, format!("savepoint {name:?} does not exist"))
}
