//! A session's own transactions: how they begin and end.

use unanim_engine::{Isolation, TransactionOptions};
use unanim_proto::{Error, SqlState};
use unanim_sql::{Control, Database, Modes, TransactionState, no_savepoint};

use super::Session;
use crate::Result;
use crate::variables::Completion;
use crate::work::Work;

pub struct Local {
    pub work: Work,
    /// Kept for `AND CHAIN`.
    options: TransactionOptions,
}

impl Local {
    fn modes(&self) -> Modes {
        Modes { isolation: Some(self.options.isolation), read_only: Some(self.options.read_only), ..Modes::default() }
    }
}

impl Session {
    /// The options of a transaction that starts now. What `modes` leaves open comes from `SET TRANSACTION`, which this
    /// uses up, and then from the session.
    pub(super) fn take_options(&mut self, modes: Modes) -> Result<TransactionOptions> {
        let read_only = modes.read_only.or(self.next.read_only).unwrap_or(self.variables.read_only);
        let mut isolation = modes.isolation.or(self.next.isolation).unwrap_or(self.variables.isolation);
        if modes.consistent_snapshot && !(isolation == Isolation::Serializable && read_only) {
            if modes.isolation.or(self.next.isolation).is_some_and(|named| named != Isolation::Snapshot) {
                let message = "WITH CONSISTENT SNAPSHOT needs the level SNAPSHOT, or SERIALIZABLE with READ ONLY";
                return Err(Error::new(SqlState::NOT_SUPPORTED, message));
            }
            isolation = Isolation::Snapshot;
        }
        self.next = Modes::default();
        let began_at = self.retry_began_at.take().unwrap_or_else(|| self.node.engine().clock().tick());
        Ok(TransactionOptions {
            isolation,
            read_only,
            session: Some(self.id),
            began_at: Some(began_at),
            ..Default::default()
        })
    }

    fn open(&mut self, modes: Modes) -> Result<()> {
        let options = self.take_options(modes)?;
        let database = &self.node.database;
        let transaction = database.engine().begin(options).map_err(|error| database.error(error))?;
        let mut work = Work::new(transaction, TransactionState::local(options));
        if modes.consistent_snapshot {
            work.take_snapshot(database)?;
        }
        self.local = Some(Local { work, options });
        Ok(())
    }

    /// The transaction that a statement joins. Without autocommit there always is one.
    pub(super) fn work(&mut self) -> Result<Option<&mut Work>> {
        if self.local.is_none() && !self.variables.autocommit {
            self.open(Modes::default())?;
        }
        Ok(self.local.as_mut().map(|local| &mut local.work))
    }

    pub(super) fn check_local(&mut self) -> Result<()> {
        if let Some(cause) = &self.not_begun {
            return Err(
                cause.leading_to(SqlState::ROLLBACK_ONLY, "the transaction did not begin; ROLLBACK or BEGIN again")
            );
        }
        self.local.as_mut().map_or(Ok(()), |local| local.work.check(&self.node.database))
    }

    /// Whether the open transaction, or else the next one, is read-only.
    pub(super) fn is_read_only(&self) -> bool {
        let next = || self.next.read_only.unwrap_or(self.variables.read_only);
        self.local.as_ref().map_or_else(next, |local| local.work.transaction.is_read_only())
    }

    /// Takes the open transaction, and keeps its age if a conflict has rolled it back.
    fn close(&mut self) -> Option<Work> {
        self.not_begun = None;
        let Local { work, options } = self.local.take()?;
        self.retry_began_at = options.began_at.filter(|_| work.transaction.check().is_err());
        Some(work)
    }

    /// Commits the open transaction, if there is one. It is over afterwards in any case.
    pub(super) async fn commit(&mut self) -> Result<()> {
        let checked = self.check_local().map_err(Error::rolled_back);
        let Some(Work { transaction, .. }) = self.close() else { return checked };
        checked?;
        let wrote = transaction.has_written();
        if let Err(error) = transaction.commit().await.map_err(|error| self.node.database.error(error)) {
            return Err(if error.outcome().is_none() { error.rolled_back() } else { error });
        }
        self.has_committed |= wrote;
        Ok(())
    }

    async fn rollback(&mut self) -> Result<()> {
        let Some(work) = self.close() else { return Ok(()) };
        work.transaction.rollback().await.map_err(|error| self.node.database.error(error))
    }

    pub(super) async fn begin(&mut self, modes: Modes) -> Result<()> {
        let was_told = self.not_begun.is_some() || self.local.as_ref().is_some_and(|local| local.work.is_lost());
        self.end_and_begin(!was_told, modes).await
    }

    async fn end_and_begin(&mut self, commit: bool, modes: Modes) -> Result<()> {
        let ended = if commit { self.commit().await } else { self.rollback().await };
        self.locks.release_tables();
        ended.and_then(|()| self.open(modes)).inspect_err(|cause| self.not_begun = Some(cause.clone()))
    }

    pub(super) async fn end(&mut self, commit: bool, chain: Option<bool>, release: Option<bool>) -> Result<()> {
        let completion = self.variables.completion;
        let release = release.unwrap_or(completion == Completion::Release && chain != Some(true));
        if chain.unwrap_or(completion == Completion::Chain && !release) {
            return self.end_and_begin(commit, self.local.as_ref().map(Local::modes).unwrap_or_default()).await;
        }
        self.next = Modes::default();
        if commit {
            self.commit().await?
        } else {
            self.rollback().await?
        }
        if release {
            (self.locks, self.state, self.released) = (Default::default(), Default::default(), true);
        }
        Ok(())
    }

    /// `SET TRANSACTION`: before a transaction as in MySQL, or as its first statement as in Oracle and PostgreSQL.
    pub(super) fn set_next_modes(&mut self, modes: Modes) -> Result<()> {
        let over = |earlier: Modes| Modes {
            isolation: modes.isolation.or(earlier.isolation),
            read_only: modes.read_only.or(earlier.read_only),
            consistent_snapshot: false,
        };
        match &self.local {
            None => self.next = over(self.next),
            Some(local) if local.work.is_used() => {
                let message = "SET TRANSACTION must come before the transaction's first statement";
                return Err(Error::new(SqlState::TRANSACTION_ACTIVE, message));
            }
            Some(local) => {
                self.retry_began_at = local.options.began_at;
                self.open(over(local.modes()))?;
            }
        }
        Ok(())
    }

    pub(super) async fn local_savepoint(&mut self, control: Control) -> Result<()> {
        let database = self.node.database.clone();
        match (self.work()?, control) {
            (Some(work), control) => savepoint(work, &database, control).await,
            (None, Control::RollbackTo(name) | Control::ReleaseSavepoint(name)) => Err(no_savepoint(&name)),
            (None, _) => Err(Error::new(SqlState::NO_TRANSACTION, "SAVEPOINT needs a transaction: BEGIN one first")),
        }
    }
}

/// Carries out one of the three savepoint statements.
pub async fn savepoint(work: &mut Work, database: &Database, control: Control) -> Result<()> {
    work.check(database)?;
    match control {
        Control::Savepoint(name) => work.set_savepoint(name),
        Control::RollbackTo(name) => work.roll_back_to(database, &name).await,
        Control::ReleaseSavepoint(name) => work.release_savepoint(&name),
        other => unreachable!("{other:?} is handled by the caller"),
    }
}
