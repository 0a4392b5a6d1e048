//! Heuristic decisions: an operator finishes a prepared branch whose coordinator is gone.
//!
//! The ledger hears of it before the branch does. So no crash leaves a branch finished and the fact unrecorded, which
//! its coordinator would take for agreement. A restart finishes a branch that has such a record.

use std::sync::Arc;

use futures_util::FutureExt;
use unanim_engine::Prepared;
use unanim_proto::{Error, SqlState, Xid};

use super::{Branches, Durable, State, name, wrong_state};
use crate::{Result, ledger};

const FORCED_MAX: usize = 100_000;

pub async fn finish(prepared: Prepared, commit: bool) -> std::result::Result<(), unanim_engine::Error> {
    if commit { prepared.commit().await.map(drop) } else { prepared.rollback().await }
}

impl Branches {
    pub fn force(self: &Arc<Self>, xid: Xid, commit: bool) -> Result<Durable<()>> {
        if self.table.lock().values().filter(|it| matches!(it.state, State::Forced { .. })).count() >= FORCED_MAX {
            return Err(Error::new(
                SqlState::LIMIT_EXCEEDED,
                format!("{FORCED_MAX} forced branches are not forgotten"),
            ));
        }
        let prepared = self.step(&xid, |state, _| match state {
            State::Prepared(prepared) => (Some(State::Forcing), Ok(prepared)),
            other => stay(&xid, other, "force"),
        })?;
        let branches = self.clone();
        let forcing = async move {
            let database = &branches.database;
            let move_to = |next| branches.step(&xid, |_, _| (Some(next), Ok(())));
            match ledger::set_forced(database.engine(), name(&xid), Some(commit)).await {
                Ok(()) => finish(prepared, commit).await.map_err(|error| database.error(error))?,
                // Only a restart can tell whether it was recorded, so until then nobody may finish it.
                Err(error @ unanim_engine::Error::Unknown(_)) => return Err(database.error(error)),
                Err(error) => return move_to(State::Prepared(prepared)).and(Err(database.error(error))),
            }
            tracing::info!(%xid, committed = commit, "forced a branch");
            move_to(State::Forced { committed: commit })
        };
        Ok(forcing.boxed())
    }

    pub fn forget(self: &Arc<Self>, xid: Xid) -> Result<Durable<()>> {
        let id = self.step(&xid, |state, branch| match state {
            State::Forced { .. } => (Some(state), Ok(branch.id)),
            other => stay(&xid, other, "forget"),
        })?;
        let branches = self.clone();
        Ok(self.worded(async move {
            ledger::set_forced(branches.database.engine(), name(&xid), None).await?;
            branches.table.lock().retain(|other, branch| (other, branch.id) != (&xid, id));
            tracing::info!(%xid, "forgot a forced branch");
            Ok(())
        }))
    }
}

fn stay<T>(xid: &Xid, state: State, verb: &str) -> (Option<State>, Result<T>) {
    let error = wrong_state(xid, &state, verb);
    (Some(state), Err(error))
}
