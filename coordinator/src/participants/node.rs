//! One of our own nodes, over a single stream that all transactions share.

use std::time::Duration;

use async_trait::async_trait;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::{CallError, Connector, Link, NodeApi, Parts};

use super::{Executed, Participant};
use crate::Result;
use crate::protocol::Vote;

pub struct NodeParticipant {
    link: Link<NodeApi>,
}

impl NodeParticipant {
    pub fn new(connector: impl Connector<NodeApi>) -> Self {
        Self { link: Link::new(connector) }
    }
}

#[async_trait]
impl Participant for NodeParticipant {
    fn url(&self) -> String {
        format!("unanim://{}", self.link.address())
    }

    async fn autocommit(
        &self,
        statement: v1::Statement,
        parts: Parts,
        timeout: Duration,
        clock: Timestamp,
    ) -> Result<(v1::StatementResult, Timestamp)> {
        let failed = CallError::for_statement(&statement.sql);
        let request =
            v1::AutocommitRequest { statement: Some(statement), clock, timeout_ms: timeout.as_millis() as u64 };
        let response = self.link.relay(request, &parts).await.map_err(failed)?;
        Ok((response.result.unwrap_or_default(), response.clock))
    }

    async fn execute(
        &self,
        xid: Xid,
        start: Option<v1::BranchOptions>,
        statement: v1::Statement,
        parts: Parts,
        clock: Timestamp,
    ) -> Result<Executed> {
        let request = v1::XaExecuteRequest { xid: Some(xid.into()), start, statement: Some(statement), clock };
        let response = self.link.relay(request, &parts).await.map_err(|error| branch_lost(error.into()))?;
        Ok(Executed { result: response.result.unwrap_or_default(), wrote: response.wrote })
    }

    async fn prepare(&self, xid: Xid, clock: Timestamp) -> Result<Vote> {
        let request = v1::XaPrepareRequest { xid: Some(xid.into()), end: true, clock };
        let vote = self.link.call(request).await.map_err(|error| branch_lost(error.into()))?;
        Ok(Vote { timestamp: vote.timestamp, prepared_by: (!vote.read_only).then_some(vote.node) })
    }

    async fn commit_one_phase(&self, xid: Xid, clock: Timestamp) -> Result<Timestamp> {
        // It is sent only once, so "unknown XID" cannot mean that an earlier try committed.
        let request = v1::XaCommitRequest {
            xid: Some(xid.into()),
            one_phase: true,
            end: true,
            timestamp: clock,
            node: Vec::new(),
        };
        Ok(self.link.call(request).await.map_err(|error| branch_lost(error.for_commit()))?.timestamp)
    }

    async fn commit(&self, xid: Xid, timestamp: Timestamp, identity: &[u8]) -> Result<()> {
        // A node ends a prepared branch of ours only when we say so. If it has none, we have said so before.
        let request =
            v1::XaCommitRequest { xid: Some(xid.into()), timestamp, node: identity.to_vec(), ..Default::default() };
        finished(self.link.call(request).await.map(drop))
    }

    async fn rollback(&self, xid: Xid) -> Result<()> {
        finished(self.link.call(v1::XaRollbackRequest { xid: Some(xid.into()), end: true }).await.map(drop))
    }

    async fn recover(&self) -> Result<Vec<Xid>> {
        self.link.call(v1::XaRecoverRequest {}).await?.xids.into_iter().map(Some).map(Xid::from_message).collect()
    }

    async fn lost(&self) {
        if let Some(connection) = self.link.connected() {
            connection.closed().await;
        }
    }
}

fn branch_lost(error: Error) -> Error {
    if error.sqlstate() != SqlState::XA_UNKNOWN_XID {
        return error;
    }
    Error::new(SqlState::UNREACHABLE, "the node rolled the branch back when it restarted or lost its connection")
}

fn finished(result: std::result::Result<(), CallError>) -> Result<()> {
    match result.map_err(Error::from) {
        Err(error) if error.sqlstate() == SqlState::XA_UNKNOWN_XID => Ok(()),
        other => other,
    }
}
