//! A client that uses the node alone: its variables, its local transaction or XA branch, and its own locks.

mod local;
mod locks;
mod xa;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use unanim_engine::SessionId;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid};
use unanim_rpc::Caller;
use unanim_sql::{
    Control, Invocation, Modes, Output, Patience, Query, SchemaChange, Scope, SessionState, Setting, Statement,
};

use self::local::Local;
use self::locks::SessionLocks;
use crate::variables::Variables;
use crate::{Node, Result, access};

/// Dropping it rolls back its transaction, and its branch unless that is prepared, and releases its locks.
pub struct Session {
    node: Arc<Node>,
    caller: Caller,
    id: SessionId,
    variables: Variables,
    /// From `SET TRANSACTION`, for the next transaction alone.
    next: Modes,
    /// The age of a transaction that was rolled back by a conflict, which the next one inherits.
    retry_began_at: Option<Timestamp>,
    /// Declared before `locks`, so that it is rolled back before those go.
    local: Option<Local>,
    /// Why a transaction failed to begin. The statements meant for it must not commit one by one instead.
    not_begun: Option<Error>,
    /// Whether the running statement has committed changes on its way.
    has_committed: bool,
    branch: Option<Xid>,
    locks: SessionLocks,
    state: SessionState,
    /// Set by `COMMIT RELEASE` or `ROLLBACK RELEASE`.
    released: bool,
}

impl Session {
    pub fn new(node: Arc<Node>, caller: Caller) -> Self {
        let (id, variables) = (node.engine().new_session(), *node.globals.lock());
        Self {
            node,
            caller,
            id,
            variables,
            next: Modes::default(),
            retry_began_at: None,
            local: None,
            not_begun: None,
            has_committed: false,
            branch: None,
            locks: SessionLocks::default(),
            state: SessionState::default(),
            released: false,
        }
    }

    pub fn in_transaction(&self) -> bool {
        self.local.is_some() || self.not_begun.is_some() || self.branch.is_some()
    }

    /// Whether a session on a restarted node would behave differently, apart from the transaction.
    pub fn is_customized(&self) -> bool {
        self.variables != self.node.defaults
            || self.next != Modes::default()
            || !self.locks.is_empty()
            || self.state.has_content()
            || self.released
    }

    pub fn patience(&self, cancel: CancellationToken) -> Patience {
        self.variables.patience(cancel)
    }

    pub async fn execute(&mut self, invocation: &Invocation) -> Result<Output> {
        if self.released {
            return Err(
                Error::new(SqlState::UNREACHABLE, "RELEASE has ended the session; connect again").retryable(false)
            );
        }
        let (node, patience) = (self.node.clone(), &invocation.patience);
        let _announced = node.announce(self.id, patience);
        let statement = node.database.prepare(&self.state, invocation).await;
        if !matches!(statement, Ok(Statement::Control(Control::Begin(_) | Control::End { .. }))) {
            self.check_local()?;
        }
        let statement = statement?;
        if let Statement::Control(control) = &statement
            && let Some(result) = node.inspect(control, &self.variables, &self.state, invocation).await
        {
            return result;
        }
        self.detach_finished_branch();
        self.state.confinement = self.locks.confinement();
        let result = match statement {
            Statement::Control(Control::Xa(xa)) => self.xa(xa).await.map(|()| Output::default()),
            statement if self.branch.is_some() => self.in_branch(statement, invocation).await,
            Statement::Query(query) => self.query(query, invocation).await,
            Statement::Schema(change) => Box::pin(self.change_schema(&change, invocation)).await,
            Statement::Control(control) => self.control(control, patience).await.map(|()| Output::default()),
        };
        self.detach_finished_branch();
        if std::mem::take(&mut self.has_committed) {
            let after_commit =
                |error: Error| error.leading_to(error.sqlstate(), "the open transaction committed, but then");
            return result.map_err(|error| after_commit(error).retryable(false));
        }
        result
    }

    async fn query(&mut self, query: Arc<Query>, invocation: &Invocation) -> Result<Output> {
        self.locks.admit_query(&query)?;
        let node = self.node.clone();
        self.work()?;
        if let Some(local) = &mut self.local {
            return local.work.run(&node.database, Some(&mut self.state), query, invocation).await;
        }
        // `SELECT 1` is no transaction to spend `SET TRANSACTION` or a retry's age on.
        let options = if query.uses().is_empty() && !query.has_routines() {
            Default::default()
        } else {
            self.take_options(Modes::default())?
        };
        let result = node.run_alone(&mut self.state, query, options, invocation).await;
        if result.as_ref().is_err_and(|error| error.sqlstate().ends_transaction()) {
            self.retry_began_at = options.began_at;
        }
        result
    }

    async fn change_schema(&mut self, change: &SchemaChange, invocation: &Invocation) -> Result<Output> {
        if change.is_temporary(&self.state) {
            let Some((fill, earlier)) = self.node.database.change_temporary(&mut self.state, change).await? else {
                return Ok(Output::default());
            };
            return self.query(fill, invocation).await.inspect_err(|_| self.state.go_back_to(earlier));
        }
        self.locks.admit_schema_change(change, &self.state)?;
        let is_read_only = self.is_read_only();
        self.next = Modes::default();
        if is_read_only {
            return Err(Error::new(SqlState::READ_ONLY, "a read-only transaction cannot change the schema"));
        }
        self.commit().await?;
        let output = self.node.database.change_schema(self.id, &mut self.state, change, invocation).await?;
        if change.frees_names() {
            self.locks.forget_tables(change.subjects());
        }
        Ok(output)
    }

    async fn control(&mut self, control: Control, patience: &Patience) -> Result<()> {
        access::admit_statement(self.caller, &control)?;
        match control {
            Control::Begin(modes) => self.begin(modes).await,
            Control::End { commit, chain, release } => self.end(commit, chain, release).await,
            Control::SetTransaction(None, modes) => self.set_next_modes(modes),
            Control::SetTransaction(Some(Scope::Session), modes) => {
                self.variables.set_modes(modes);
                self.next.isolation.take_if(|_| modes.isolation.is_some());
                self.next.read_only.take_if(|_| modes.read_only.is_some());
                Ok(())
            }
            Control::SetTransaction(Some(Scope::Global), modes) => {
                self.node.globals.lock().set_modes(modes);
                Ok(())
            }
            Control::Set(settings) => self.set(&settings).await,
            Control::LockTables(tables) => self.lock_tables(tables, patience).await,
            Control::UnlockTables => self.unlock_tables().await,
            Control::FlushTablesWithReadLock => self.lock_against_writes(patience).await,
            Control::LockInstance => self.lock_for_backup(patience).await,
            Control::UnlockInstance => {
                self.locks.unlock_instance();
                Ok(())
            }
            savepoint => self.local_savepoint(savepoint).await,
        }
    }

    /// Sets all of the variables, or none.
    async fn set(&mut self, settings: &[Setting]) -> Result<()> {
        let apply = |session: &mut Variables, globals: &mut Variables, defaults: &Variables| {
            settings.iter().try_for_each(|setting| match setting.scope {
                Scope::Session => session.set(setting, globals),
                Scope::Global => globals.set(setting, defaults),
            })
        };
        let (mut trial, mut globals) = (self.variables, *self.node.globals.lock());
        apply(&mut trial, &mut globals, &self.node.defaults)?;
        if trial.autocommit && !self.variables.autocommit {
            if self.branch.is_some() {
                return Err(Error::new(SqlState::XA_WRONG_STATE, "turning autocommit on would end the branch"));
            }
            self.commit().await?;
        }
        apply(&mut self.variables, &mut self.node.globals.lock(), &self.node.defaults)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.branch.is_some() {
            self.node.branches.expire(|tenure| tenure.connection == Some(self.id));
        }
    }
}
