//! The XA statements. A session is tied to its branch from `XA START` until the branch is prepared or finished.

use unanim_engine::TransactionOptions;
use unanim_proto::{Error, SqlState, Xid};
use unanim_sql::{Control, Invocation, Modes, Output, Statement, Xa};

use super::{Session, local};
use crate::Result;
use crate::branches::{self, Manager, Tenure};

impl Session {
    /// Any session may prepare, finish or take over an idle branch, so ours may have gone since we last looked.
    pub(super) fn detach_finished_branch(&mut self) {
        self.branch.take_if(|xid| !self.node.branches.belongs_to(xid, self.id));
    }

    pub(super) async fn xa(&mut self, statement: Xa) -> Result<()> {
        let branches = self.node.branches.clone();
        match statement {
            Xa::Start(xid) => {
                self.admit_new_branch(&xid)?;
                // The branch outlives its session once prepared, so it must conflict with that session's locks too.
                let options = TransactionOptions { session: None, ..self.take_options(Modes::default())? };
                branches.start(xid.clone(), options, Tenure { connection: Some(self.id), deadline: None })?;
                self.branch = Some(xid);
            }
            Xa::Resume(xid) => {
                if self.branch.as_ref() != Some(&xid) {
                    self.admit_new_branch(&xid)?;
                }
                branches.resume(&xid, Some(self.id))?;
                self.branch = Some(xid);
            }
            Xa::End(xid) => {
                self.admit(&xid)?;
                if self.branch.is_none() && branches.exists(&xid) {
                    return Err(Error::new(
                        SqlState::XA_WRONG_STATE,
                        format!("branch {xid} is not active in this session"),
                    ));
                }
                branches.end(&xid)?;
            }
            Xa::Prepare(xid) => {
                self.admit(&xid)?;
                branches.answer(branches.prepare(&xid, Manager::Statements)).await?;
            }
            Xa::Commit { xid, one_phase } => {
                self.admit(&xid)?;
                branches
                    .answer(if one_phase {
                        branches.commit_one_phase(&xid, None, None)
                    } else {
                        branches.commit(&xid, None)
                    })
                    .await?;
            }
            Xa::Rollback(xid) => {
                self.admit(&xid)?;
                branches.answer(branches.rollback(&xid)).await?;
            }
            Xa::Recover { .. } => unreachable!("XA RECOVER needs no session"),
        }
        Ok(())
    }

    fn admit_new_branch(&self, xid: &Xid) -> Result<()> {
        if let Some(own) = &self.branch {
            return Err(busy(own));
        }
        if self.locks.restricts_statements() {
            return Err(Error::new(SqlState::XA_OUTSIDE, "this session has tables locked; UNLOCK TABLES first"));
        }
        self.admit(xid)
    }

    fn admit(&self, xid: &Xid) -> Result<()> {
        if self.local.is_some() {
            return Err(Error::new(SqlState::XA_OUTSIDE, "a local transaction is open; COMMIT or ROLLBACK first"));
        }
        // The coordinator would take the missing branch for one that had committed, and the split would go unseen.
        if xid.format_id() == Xid::COORDINATOR_FORMAT {
            let message = format!(
                "format id {} is for unanim's coordinator, which finishes its own branches; if it is gone, use `unanim tx resolve`",
                xid.format_id()
            );
            return Err(Error::new(SqlState::XA_INVALID, message));
        }
        match &self.branch {
            Some(own) if own != xid && self.node.branches.exists(xid) => Err(busy(own)),
            Some(own) if own != xid => Err(branches::unknown(xid)),
            _ => Ok(()),
        }
    }

    pub(super) async fn in_branch(&mut self, statement: Statement, invocation: &Invocation) -> Result<Output> {
        let patience = &invocation.patience;
        let (node, xid) = (self.node.clone(), self.branch.clone().expect("the session has a branch"));
        match statement {
            Statement::Query(query) => {
                let mut loan = node.branches.lend(xid, &patience.cancel)?;
                let _announced = node.announce(loan.work().transaction.id(), patience);
                return loan.work().run(&node.database, Some(&mut self.state), query, invocation).await;
            }
            Statement::Control(
                control @ (Control::Savepoint(_) | Control::RollbackTo(_) | Control::ReleaseSavepoint(_)),
            ) => {
                local::savepoint(node.branches.lend(xid, &patience.cancel)?.work(), &node.database, control).await?;
            }
            Statement::Control(control @ (Control::Set(_) | Control::SetTransaction(Some(_), _))) => {
                self.control(control, patience).await?;
            }
            _ => return Err(busy(&xid)),
        }
        Ok(Output::default())
    }
}

fn busy(own: &Xid) -> Error {
    Error::new(SqlState::XA_WRONG_STATE, format!("this session is in branch {own}; prepare or finish that first"))
}
