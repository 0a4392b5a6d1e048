//! What a transaction admits before its commit: statements, one at a time, and savepoints over all its branches.
//!
//! Setting a savepoint sends nothing. A branch hears of it with its next statement, which is soon enough, and so a
//! branch that begins later sets it at its own start.

use unanim_proto::{Error, SqlState};

use super::commit::{Phase, Transaction};
use crate::ResourceName;

const SAVEPOINTS_MAX: usize = 1_000;
const NAME_BYTES_MAX: usize = 256;

/// What a branch says of itself after a statement.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub wrote: bool,
    /// Whether its database can commit in one phase, and say later that it did.
    pub commits_alone: bool,
    pub phase_two: PhaseTwo,
}

/// What a branch's phase two means to the client, which must be able to read what it has committed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum PhaseTwo {
    /// Whoever reads a prepared row waits for it, so the client need not.
    #[default]
    Unnoticed,
    /// Readers see the old rows until it is over.
    Awaited,
    /// The same, but it happens on the client's own connection, once the client has its answer.
    LeftToClient,
}

#[derive(Debug, Clone, Default)]
pub struct Branch {
    pub progress: Progress,
    /// It has run a statement since each savepoint up to this number.
    newest_savepoint: u64,
    /// It is on a connection of the client's own.
    is_enlisted: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Savepoints {
    /// Oldest first. A number is never used again.
    open: Vec<(String, u64)>,
    last_number: u64,
}

/// A statement that may run. [`super::Input::Executed`] follows.
#[derive(Debug)]
pub struct Admitted {
    pub resource: ResourceName,
    pub starts_branch: bool,
    /// Whether the transaction has no branch elsewhere.
    pub is_alone: bool,
    /// The numbers of all savepoints, if one is new to the branch.
    pub savepoints: Vec<u64>,
}

impl Transaction {
    /// Whether a statement has to wait for its turn.
    pub fn is_busy(&self) -> bool {
        matches!(self.phase, Phase::Working { busy: true, .. })
    }

    /// Runs a step unless an earlier one has failed. If it fails itself, the later ones are refused.
    fn admit<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        match &mut self.phase {
            Phase::Working { failed: Some(cause), .. } => return Err(cause.rollback_only()),
            Phase::Working { .. } => {}
            // A timeout always says so itself.
            Phase::Aborted { cause, told } if !*told || cause.sqlstate() == SqlState::CANCELLED => {
                *told = true;
                return Err(cause.clone());
            }
            Phase::Aborted { cause, .. } => return Err(cause.rollback_only()),
            _ => return Err(Error::new(SqlState::NO_TRANSACTION, "the transaction has ended")),
        }
        step(self).inspect_err(|cause| self.phase = Phase::Working { busy: false, failed: Some(cause.clone()) })
    }

    pub fn start_statement(&mut self, resource: Result<ResourceName, Error>) -> Result<Admitted, Error> {
        self.admit(|this| {
            let resource = resource?;
            let starts_branch = !this.branches.contains_key(&resource);
            let (branch, open) = (this.branches.entry(resource.clone()).or_default(), &this.savepoints.open);
            if branch.is_enlisted {
                let message = "the transaction has enlisted a connection here, which must run its statements";
                return Err(Error::new(SqlState::WRONG_STATE, message).at(&resource));
            }
            let is_behind = open.last().is_some_and(|&(_, newest)| newest > branch.newest_savepoint);
            let savepoints = if is_behind { open.iter().map(|&(_, number)| number).collect() } else { Vec::new() };
            branch.newest_savepoint = this.savepoints.last_number;
            this.phase = Phase::Working { busy: true, failed: None };
            Ok(Admitted { resource, starts_branch, is_alone: this.branches.len() == 1, savepoints })
        })
    }

    /// Admits either of the two steps of enlisting a connection. [`super::Input::Executed`] follows.
    pub fn enlist(&mut self, resource: Result<ResourceName, Error>, is_second: bool) -> Result<ResourceName, Error> {
        self.admit(|this| {
            let resource = resource?;
            let problem = match (this.branches.get(&resource).map(|branch| branch.is_enlisted), is_second) {
                (None, false) | (Some(true), true) => None,
                (_, false) => Some("the transaction has a branch here already"),
                (_, true) => Some("no connection is being enlisted here"),
            };
            if let Some(problem) = problem {
                return Err(Error::new(SqlState::WRONG_STATE, problem).at(&resource));
            }
            this.branches.entry(resource.clone()).or_default().is_enlisted = true;
            this.phase = Phase::Working { busy: true, failed: None };
            Ok(resource)
        })
    }

    /// As on a node, a savepoint replaces an earlier one of the same name.
    pub fn set_savepoint(&mut self, name: String) -> Result<(), Error> {
        self.admit(|Self { savepoints, .. }| {
            savepoints.open.retain(|(earlier, _)| *earlier != name);
            if savepoints.open.len() >= SAVEPOINTS_MAX || name.len() > NAME_BYTES_MAX {
                let message =
                    format!("a transaction may have {SAVEPOINTS_MAX} savepoints, with names of {NAME_BYTES_MAX} bytes");
                return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
            }
            savepoints.last_number += 1;
            savepoints.open.push((name, savepoints.last_number));
            Ok(())
        })
    }

    pub fn release_savepoint(&mut self, name: &str) -> Result<(), Error> {
        self.admit(|Self { savepoints, .. }| savepoints.find(name).map(|index| savepoints.open.truncate(index)))
    }

    /// Returns the savepoint's number, and the branches that have to go back to it. [`super::Input::WentBack`] follows.
    pub fn go_back_to(&mut self, name: &str) -> Result<(u64, Vec<ResourceName>), Error> {
        // None can be set after a failure, so going back to any takes the failure back.
        if let Phase::Working { failed, .. } = &mut self.phase {
            *failed = None;
        }
        self.admit(|this| {
            let index = this.savepoints.find(name)?;
            if this.branches.values().any(|branch| branch.is_enlisted) {
                let message = "a savepoint cannot take back what an enlisted connection has done";
                return Err(Error::new(SqlState::NOT_SUPPORTED, message));
            }
            let number = this.savepoints.open[index].1;
            this.savepoints.open.truncate(index + 1);
            this.phase = Phase::Working { busy: true, failed: None };
            let later = this.branches.iter().filter(|(_, branch)| branch.newest_savepoint >= number);
            Ok((number, later.map(|(resource, _)| resource.clone()).collect()))
        })
    }
}

impl Savepoints {
    fn find(&self, name: &str) -> Result<usize, Error> {
        let missing = || Error::new(SqlState::NO_SAVEPOINT, format!("savepoint {name:?} does not exist"));
        self.open.iter().position(|(it, _)| it == name).ok_or_else(missing)
    }
}
