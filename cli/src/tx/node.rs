//! The commands of `unanim tx` that go straight to a node, for when its coordinator is gone.

use anyhow::{Result, ensure};
use serde_json::json;
use unanim_coordinator::TransactionId;
use unanim_proto::{Xid, v1};

use super::{branch_state, report, report_forced};
use crate::args::Remote;
use crate::text::{say, table};

struct Branch {
    xid: Xid,
    /// Set if a unanim coordinator made it.
    transaction: Option<TransactionId>,
    state: v1::BranchState,
}

async fn branches(node: &Remote) -> Result<Vec<Branch>> {
    let branch = |it: v1::RecoveredBranch| {
        let (state, xid) = (it.state(), Xid::from_message(it.xid)?);
        Ok(Branch { transaction: TransactionId::of_any_branch(&xid), xid, state })
    };
    node.call(v1::XaRecoverRequest::default()).await?.branches.into_iter().map(branch).collect()
}

/// A transaction has several branches on a node that is more than one of its resources.
async fn branches_of(node: &Remote, id: &str, is_prepared: bool) -> Result<Vec<Xid>> {
    let transaction = id.parse::<TransactionId>().ok();
    let is_meant = |it: &Branch| it.xid.to_string() == id || (transaction.is_some() && it.transaction == transaction);
    let is_in_state = |it: &Branch| (it.state == v1::BranchState::Prepared) == is_prepared;
    let found: Vec<_> =
        branches(node).await?.into_iter().filter(is_meant).filter(is_in_state).map(|it| it.xid).collect();
    let (state, node) = (if is_prepared { "prepared" } else { "forced" }, &node.address);
    ensure!(
        !found.is_empty(),
        "{node} has no {state} branch of {id}; `unanim tx list --node {node}` shows what it has"
    );
    Ok(found)
}

pub async fn list(node: &Remote, json: bool) -> Result<()> {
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

pub async fn force(node: &Remote, id: &str, commit: bool, json: bool) -> Result<()> {
    for xid in branches_of(node, id, true).await? {
        node.call(v1::XaForceRequest { xid: Some(xid.into()), commit }).await?;
    }
    report_forced(json, id, commit)
}

pub async fn forget(node: &Remote, id: &str, json: bool) -> Result<()> {
    for xid in branches_of(node, id, false).await? {
        node.call(v1::XaForgetRequest { xid: Some(xid.into()) }).await?;
    }
    report(json, json!({"transaction": id, "forgotten": true}), "forgotten")
}
