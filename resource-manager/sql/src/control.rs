//! Statements that steer a session instead of touching rows.

use unanim_engine::Isolation;
use unanim_proto::Xid;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Control {
    Begin(Modes),
    /// `COMMIT` or `ROLLBACK`. What is not said follows `completion_type`.
    End {
        commit: bool,
        chain: Option<bool>,
        release: Option<bool>,
    },
    Savepoint(String),
    RollbackTo(String),
    ReleaseSavepoint(String),
    /// With no scope, for the next transaction alone.
    SetTransaction(Option<Scope>, Modes),
    Set(Vec<Setting>),
    ShowVariables {
        scope: Scope,
        like: Option<String>,
    },
    Show(Listing),
    /// With no table named, of all.
    Analyze(Vec<String>),
    ShowLocks,
    ShowTransactions,
    LockTables(Vec<TableLock>),
    UnlockTables,
    FlushTablesWithReadLock,
    LockInstance,
    UnlockInstance,
    Checkpoint,
    /// `KILL QUERY`: cancels the statement that a session is running.
    Cancel {
        session: u64,
    },
    Xa(Xa),
}

/// A look at the catalog.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Listing {
    Tables {
        like: Option<String>,
    },
    Sequences,
    Columns(String),
    Constraints(String),
    Routines,
    Triggers,
    /// `SHOW CREATE`.
    Source {
        name: String,
        is_trigger: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Modes {
    pub isolation: Option<Isolation>,
    pub read_only: Option<bool>,
    pub consistent_snapshot: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Session,
    /// For sessions and branches that start later, until the node stops.
    Global,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setting {
    pub scope: Scope,
    pub name: String,
    /// `None` for `DEFAULT`.
    pub value: Option<String>,
}

/// One item of `LOCK TABLES`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TableLock {
    pub table: String,
    /// The name by which statements must then call it.
    pub alias: String,
    pub write: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Xa {
    Start(Xid),
    /// `XA START … JOIN` or `RESUME`.
    Resume(Xid),
    End(Xid),
    Prepare(Xid),
    Commit {
        xid: Xid,
        one_phase: bool,
    },
    Rollback(Xid),
    Recover {
        hexadecimal: bool,
    },
}
