//! What a routine may do to its transaction, and autonomous transactions.

use std::sync::Arc;

use unanim_engine::{DeadlockPolicy, Error as EngineError, Isolation, Suspended, Transaction, TransactionOptions};
use unanim_proto::{Error, SqlState};

use super::frame::Frame;
use super::statement::Flow;
use super::{Nesting, STATEMENT_DEPTH};
use crate::execute::{Failure, Result};
use crate::request::Request;
use crate::routines::Raised;
use crate::routines::tree::Block;
use crate::schema::Earlier;
use crate::statement::Environment;
use crate::{Control, Modes, SchemaChange, TransactionState, unsupported};

/// Takes a new temporary table away again if the query that fills it fails, or is dropped by a cancellation.
struct Filling<'a> {
    environment: Environment<'a>,
    earlier: Option<Earlier>,
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        if let Some(earlier) = self.earlier.take() {
            self.environment.session.go_back_to(earlier);
        }
    }
}

impl Environment<'_> {
    /// For a routine that runs in the middle of a statement.
    pub(super) fn enter_statement(&mut self, what: &'static str) -> Result<Suspended> {
        let Nesting { depth, scope, within, .. } = &mut self.nesting;
        (*depth, *scope, *within) = (*depth + STATEMENT_DEPTH, *scope + 1, Some(what));
        Ok(self.transaction.suspend_statement()?)
    }

    pub(super) fn leave_statement(&mut self, suspended: Suspended) {
        self.state.prune(self.transaction, self.nesting.scope - 1);
        self.transaction.resume_statement(suspended);
    }

    pub(super) async fn control(&mut self, control: &Control) -> Result<()> {
        let scope = self.nesting.scope;
        match control {
            Control::End { commit, release: None | Some(false), .. } => self.end(*commit).await?,
            Control::Savepoint(name) => self.state.set_savepoint(self.transaction, name.clone(), scope)?,
            Control::RollbackTo(name) => self.transaction.roll_back_to(self.state.return_to(name, scope)?).await?,
            Control::ReleaseSavepoint(name) => self.state.release_savepoint(name, scope)?,
            Control::SetTransaction(None, modes) => self.set_transaction(*modes)?,
            _ => return Err(unsupported("in a routine, a statement that steers or inspects the session").into()),
        }
        Ok(())
    }

    /// Those for the next transaction, if the running code may end this one.
    fn next_options(&self) -> Result<TransactionOptions> {
        let place = match (self.nesting.within, self.state.options) {
            (None, Some(options)) => {
                return Ok(TransactionOptions { session: Some(self.transaction.session()), ..options });
            }
            (Some(what), _) => what,
            (None, None) => "a routine in a branch of a global transaction",
        };
        let message = format!(
            "{place} cannot commit, roll back, run DDL or set the transaction's modes, unless it is autonomous"
        );
        Err(Error::new(SqlState::WOULD_END_BRANCH, message).into())
    }

    /// Begins the next transaction, and returns the last.
    fn replace(&mut self, options: TransactionOptions) -> Result<Transaction> {
        // One that has lost a deadlock must stay in its place, for the client to learn of it.
        self.transaction.check()?;
        // It takes the place of the last, so a node that is full need not refuse it.
        let options = TransactionOptions { housekeeping: true, ..options };
        let last = std::mem::replace(self.transaction, self.database.engine().begin(options)?);
        self.state.restart(self.transaction);
        Ok(last)
    }

    async fn end(&mut self, commit: bool) -> Result<()> {
        let last = self.replace(self.next_options()?)?;
        if !commit {
            return self.invocation.shielded(async { Ok(last.rollback().await?) }).await;
        }
        self.state.has_committed |= last.has_written();
        let committing =
            async { last.commit().await.map(drop).map_err(|cause| self.transaction.abandon(cause).into()) };
        self.invocation.shielded(committing).await
    }

    fn set_transaction(&mut self, modes: Modes) -> Result<()> {
        let options = self.next_options()?;
        if self.state.is_used {
            let message = "SET TRANSACTION must come before the transaction's first statement";
            return Err(Error::new(SqlState::TRANSACTION_ACTIVE, message).into());
        }
        let Modes { isolation, read_only, .. } = self.state.modes;
        let modes =
            Modes { isolation: modes.isolation.or(isolation), read_only: modes.read_only.or(read_only), ..modes };
        self.replace(TransactionOptions {
            isolation: modes.isolation.unwrap_or(options.isolation),
            read_only: modes.read_only.unwrap_or(options.read_only),
            began_at: Some(self.transaction.began_at()),
            ..options
        })?;
        self.state.modes = modes;
        Ok(())
    }

    /// DDL commits first, as a client's does, unless it is about temporary tables.
    pub(super) async fn change_schema(&mut self, change: &SchemaChange) -> Result<()> {
        self.next_options()?;
        // A session does not wait for its own locks, so DDL would go past those of the suspended caller.
        if self.nesting.is_autonomous || !self.session.confinement.is_none() {
            return Err(
                unsupported("DDL in an autonomous transaction, or in a routine while tables are locked,").into()
            );
        }
        if change.is_temporary(self.session) {
            let Some((fill, earlier)) = self.database.change_temporary(self.session, change).await? else {
                return Ok(());
            };
            let mut filling = Filling { environment: self.reborrow(), earlier: Some(earlier) };
            return filling.environment.run(Request::NONE, fill, 0).await.map(|_| filling.earlier = None);
        }
        if self.transaction.is_read_only() {
            return Err(EngineError::ReadOnly.into());
        }
        self.end(true).await?;
        let changing = async {
            let changed =
                self.database.change_schema(self.transaction.session(), self.session, change, self.invocation).await;
            self.state.has_committed |= changed.is_ok();
            Ok(changed.map(drop)?)
        };
        self.invocation.shielded(changing).await
    }

    /// Runs a block in a transaction of its own, while the caller's waits.
    ///
    /// The two have one session. So to the lock manager, waiting for the caller is a cycle of one wait, and waiting for
    /// somebody who waits for the caller is a cycle like any other.
    pub(super) async fn autonomously(&mut self, frame: &Arc<Frame>, block: &Block) -> Result<Flow> {
        // What it commits would speak of work that is gone.
        self.transaction.check()?;
        let (isolation, session) = (Isolation::ReadCommitted, Some(self.transaction.session()));
        let options = TransactionOptions {
            isolation,
            session,
            began_at: Some(self.transaction.began_at()),
            ..Default::default()
        };
        let (mut transaction, state) = (self.database.engine().begin(options)?, &mut TransactionState::local(options));
        let nesting = Nesting { scope: 0, within: None, is_autonomous: true, scanned: None, ..self.nesting.clone() };
        let mut inner = Environment { transaction: &mut transaction, state, nesting, ..self.reborrow() };
        let flow = inner.block(frame, block).await;
        let problem = match (transaction.check(), flow) {
            (Ok(()), Ok(flow)) if !transaction.has_written() => {
                return transaction.commit().await.map(|_| flow).map_err(Into::into);
            }
            (Ok(()), Ok(_)) => {
                let message =
                    "an autonomous routine has ended without COMMIT or ROLLBACK, so its changes are rolled back";
                Error::new(SqlState::TRANSACTION_ACTIVE, message).into()
            }
            (_, Err(failure)) => failure,
            (Err(cause), Ok(_)) => cause.into(),
        };
        let waits_for_caller = matches!(transaction.check(), Err(EngineError::Deadlock { policy: DeadlockPolicy::Detect, waits }) if waits.len() == 1);
        transaction.rollback().await?;
        let raised = self.raised(problem, true);
        let (error, sqlstate) = (&raised.error, raised.error.sqlstate());
        if !sqlstate.ends_transaction() || !error.is_retryable() {
            return Err(Failure::Raised(raised));
        }
        // A client would take such an error for the end of its own transaction, and run that again on top of it.
        let error =
            if waits_for_caller { Error::new(sqlstate, "it would wait for its own caller") } else { error.clone() };
        let error = error.leading_to(sqlstate, "an autonomous transaction is rolled back, and its caller's is not");
        Err(Failure::Raised(Arc::new(Raised {
            error: error.retryable(false),
            exception: raised.exception.clone(),
            origin: raised.origin.clone(),
        })))
    }
}
