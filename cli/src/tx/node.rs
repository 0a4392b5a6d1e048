//! The commands of `unanim tx` that go straight to a node, for when its coordinator is gone.

use anyhow::{Result, ensure};
use serde_json::json;
use unanim_coordinator::TransactionId;
use unanim_proto::{Xid, v1};

use super::{branch_state, call, report};
use crate::text::{say, table};

struct Branch {
    xid: Xid,
    /// Set if a unanim coordinator made it.
    transaction: Option<TransactionId>,
    state: v1::BranchState,
}

async fn branches(node: &str) -> Result<Vec<Branch>> {
    let branch = |it: v1::RecoveredBranch| {
        let (state, xid) = (it.state(), Xid::from_message(it.xid)?);
        Ok(Branch { transaction: TransactionId::of_any_branch(&xid), xid, state })
    };
    call(node, v1::XaRecoverRequest {}).await?.branches.into_iter().map(branch).collect()
}

/// A transaction has several branches on a node that is more than one of its resources.
async fn branches_of(node: &str, id: &str, is_prepared: bool) -> Result<Vec<Xid>> {
    let transaction = id.parse::<TransactionId>().ok();
    let is_meant = |it: &Branch| it.xid.to_string() == id || (transaction.is_some() && it.transaction == transaction);
    let is_in_state = |it: &Branch| (it.state == v1::BranchState::Prepared) == is_prepared;
    let found: Vec<_> =
        branches(node).await?.into_iter().filter(is_meant).filter(is_in_state).map(|it| it.xid).collect();
    let state = if is_prepared { "prepared" } else { "forced" };
    ensure!(
        !found.is_empty(),
        "{node} has no {state} branch of {id}; `unanim tx list --node {node}` shows what it has"
    );
    Ok(found)
}

pub async fn list(node: &str, json: bool) -> Result<()> {
    let branches = branches(node).await?;
    let facts = |it: &Branch| (it.transaction.map(|id| id.to_string()), branch_state(it.state), it.xid.to_string());
    let facts = branches.iter().map(facts);
    if json {
        let branches: Vec<_> =
            facts.map(|(id, state, xid)| json!({"transaction": id, "state": state, "xid": xid})).collect();
        return Ok(say(json!({"branches": branches}))?);
    }
    if branches.is_empty() {
        return Ok(say("no branch is prepared or forced")?);
    }
    let rows = facts.map(|(id, state, xid)| [id.unwrap_or_default(), state.unwrap_or_default(), xid]);
    Ok(say(table(&["transaction", "state", "xid"], rows))?)
}

pub async fn force(node: &str, id: &str, commit: bool, json: bool) -> Result<()> {
    for xid in branches_of(node, id, true).await? {
        call(node, v1::XaForceRequest { xid: Some(xid.into()), commit }).await?;
    }
    let (state, done) = if commit { ("forced_commit", "committed") } else { ("forced_rollback", "rolled back") };
    report(json, json!({"transaction": id, "state": state}), &format!("{done} on this node, which remembers that"))
}

pub async fn forget(node: &str, id: &str, json: bool) -> Result<()> {
    for xid in branches_of(node, id, false).await? {
        call(node, v1::XaForgetRequest { xid: Some(xid.into()) }).await?;
    }
    report(json, json!({"transaction": id, "forgotten": true}), "forgotten")
}
