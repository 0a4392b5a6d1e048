//! Tells a coordinator who waits for whom, and which branches have lost a deadlock behind its back.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use unanim_engine::Party;
use unanim_proto::{Error, SqlState, v1};

use crate::{Node, Result};

/// Most waits end sooner than this, and a busy node reports no more often.
const SETTLE_FOR: Duration = Duration::from_millis(10);

impl Node {
    pub(crate) async fn waits(
        self: Arc<Self>,
        request: v1::WaitsRequest,
        cancel: CancellationToken,
    ) -> Result<v1::WaitsResponse> {
        let mut changes = self.engine().wait_changes();
        if let Some(known) = request.unless_version {
            let changed = async {
                let _ = changes.wait_for(|&version| version != known).await;
                tokio::time::sleep(SETTLE_FOR).await;
            };
            let cancelled = || Error::new(SqlState::CANCELLED, "the call was cancelled");
            cancel.run_until_cancelled(changed).await.ok_or_else(cancelled)?;
        }
        // Read first, so that a change meanwhile is reported again rather than never.
        let version = *changes.borrow();
        let edges = self.engine().waits();
        let xids = if edges.is_empty() { Default::default() } else { self.branches.xids() };
        let party = |Party { owner, session, began_at }| {
            // A branch's id is the session of its autonomous transactions, and it waits when they do.
            let xid = xids.get(&owner).or_else(|| xids.get(&session));
            Some(v1::Party { session, began_at, xid: xid.cloned().map(Into::into) })
        };
        let waits =
            edges.iter().map(|it| v1::Wait { id: it.wait, waiter: party(it.waiter), blocker: party(it.blocker) });
        let lost = self.branches.wounded().into_iter();
        let lost = lost.map(|(xid, error)| v1::LostBranch { xid: Some(xid.into()), error: Some(error.into()) });
        Ok(v1::WaitsResponse { version, waits: waits.collect(), lost: lost.collect() })
    }
}
