//! A transaction that spans statements, whether it is a session's own or a branch.

use std::collections::BTreeMap;
use std::sync::Arc;

use unanim_engine::{Savepoint, Transaction};
use unanim_proto::{Error, SqlState};
use unanim_sql::{
    Database, Invocation, Output, Query, SAVEPOINTS_MAX, SessionState, TransactionState, no_savepoint,
    too_many_savepoints,
};

use crate::Result;

pub struct Work {
    pub transaction: Transaction,
    /// For a branch that no session is in.
    pub state: SessionState,
    own: TransactionState,
    /// The savepoints of a global transaction, which its coordinator numbers.
    global_savepoints: BTreeMap<u64, Savepoint>,
    /// Why the engine rolled it back, once the client has been told.
    lost: Option<Error>,
}

impl Work {
    pub fn new(transaction: Transaction, own: TransactionState) -> Self {
        let (state, global_savepoints) = Default::default();
        Self { transaction, state, own, global_savepoints, lost: None }
    }

    /// Whether any statement has run in it.
    pub fn is_used(&self) -> bool {
        self.own.is_used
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
        self.transaction.check().map_err(|cause| self.lost.insert(self.own.qualify(database.error(cause))).clone())
    }

    pub async fn run(
        &mut self,
        database: &Arc<Database>,
        session: Option<&mut SessionState>,
        query: Arc<Query>,
        invocation: &Invocation,
    ) -> Result<Output> {
        self.check(database)?;
        self.own.is_global = session.is_none();
        let session = session.unwrap_or(&mut self.state);
        let result = database.run(&mut self.transaction, &mut self.own, session, query, invocation).await;
        self.check(database)?;
        result.map_err(|error| self.own.qualify(error))
    }

    /// `WITH CONSISTENT SNAPSHOT`.
    pub fn take_snapshot(&mut self, database: &Database) -> Result<()> {
        self.own.is_used = true;
        self.transaction.snapshot().map(drop).map_err(|error| database.error(error))
    }

    pub fn set_savepoint(&mut self, name: String) -> Result<()> {
        self.own.set_savepoint(&self.transaction, name, 0)
    }

    pub async fn roll_back_to(&mut self, database: &Database, name: &str) -> Result<()> {
        let place = self.own.return_to(name, 0)?;
        self.go_back(database, place).await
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

    pub fn release_savepoint(&mut self, name: &str) -> Result<()> {
        self.own.release_savepoint(name, 0)
    }
}
