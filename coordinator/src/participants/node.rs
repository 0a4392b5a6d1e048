//! One of our own nodes, or any resource that serves its XA calls, over a single stream that all transactions share.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use unanim_host::Timestamp;
use unanim_proto::{Error, SqlState, Xid, v1};
use unanim_rpc::{CallError, Connector, Exchange, Link, NodeApi, Parts};
use unanim_wal::Landmark;

use super::{Executed, Participant, Scan, Stamped, Work};
use crate::ids::Run;
use crate::protocol::{PhaseTwo, Vote};
use crate::{Result, TransactionId};

pub struct NodeParticipant {
    link: Link<NodeApi>,
    latest: Mutex<Option<Landmark>>,
}

impl NodeParticipant {
    pub fn new(connector: impl Connector<NodeApi>) -> Self {
        Self { link: Link::new(connector), latest: Mutex::default() }
    }

    /// One of another run counts only once the node has kept a stamp, since it may have been restored in between.
    fn note(&self, landmark: Option<v1::Landmark>) {
        if let Some((latest, new)) = self.latest.lock().as_mut().zip(landmark)
            && latest.run == new.run
        {
            latest.position = latest.position.max(new.position);
        }
    }

    fn read_vote(&self, vote: v1::XaPrepareResponse) -> Vote {
        let v1::XaPrepareResponse { read_only, timestamp, node, ceiling, landmark } = vote;
        self.note(landmark);
        let ceiling = if ceiling == 0 { Timestamp::MAX } else { ceiling };
        if read_only { Vote::ReadOnly { timestamp, ceiling } } else { Vote::Prepared { timestamp, identity: node } }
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
        self.note(response.landmark);
        Ok((response.result.unwrap_or_default(), response.clock))
    }

    async fn execute(&self, xid: Xid, work: Work, parts: Parts, clock: Timestamp) -> Result<Executed> {
        let Work { start, savepoints, statement, may_prepare, traceparent, .. } = work;
        let (xid, statement) = (Some(xid.into()), Some(statement));
        let request = v1::XaExecuteRequest { xid, start, statement, clock, savepoints, may_prepare, traceparent };
        let v1::XaExecuteResponse { result, wrote, node: identity, clock, vote } =
            self.link.relay(request, &parts).await.map_err(|error| branch_lost(error.into()))?;
        let (result, vote) =
            (result.unwrap_or_default(), vote.filter(|_| may_prepare).map(|vote| self.read_vote(vote)));
        Ok(Executed { result, wrote, identity, phase_two: PhaseTwo::Unnoticed, clock, vote })
    }

    async fn roll_back_to(&self, xid: Xid, savepoint: u64) -> Result<bool> {
        let request = v1::XaRollbackToRequest { xid: Some(xid.into()), savepoint };
        Ok(self.link.call(request).await.map_err(|error| branch_lost(error.into()))?.wrote)
    }

    async fn prepare(&self, xid: Xid, clock: Timestamp) -> Result<Vote> {
        let request = v1::XaPrepareRequest { xid: Some(xid.into()), end: true, clock };
        self.link.call(request).await.map(|vote| self.read_vote(vote)).map_err(|error| branch_lost(error.into()))
    }

    async fn commit_one_phase(
        &self,
        xid: Xid,
        range: RangeInclusive<Timestamp>,
        receipt: Vec<u8>,
    ) -> Result<Timestamp> {
        // It is sent only once, so "unknown XID" cannot mean that an earlier try committed.
        let (xid, (timestamp, ceiling)) = (Some(xid.into()), range.into_inner());
        let request =
            v1::XaCommitRequest { xid, one_phase: true, end: true, timestamp, node: Vec::new(), ceiling, receipt };
        let response = self.link.call(request).await.map_err(|error| branch_lost(error.for_commit()))?;
        self.note(response.landmark);
        Ok(response.timestamp)
    }

    async fn outcome(&self, xid: Xid, receipt: Vec<u8>, identity: &[u8]) -> Result<Option<Timestamp>> {
        let answer = self.link.call(v1::XaOutcomeRequest { xid: Some(xid.into()), receipt }).await?;
        let unknown = |why| Err(Error::new(SqlState::OUTCOME_UNKNOWN, why));
        match answer.outcome() {
            v1::Outcome::Committed => Ok(Some(answer.timestamp)),
            _ if answer.node != identity => unknown("its data folder was lost or replaced"),
            v1::Outcome::RolledBack => Ok(None),
            _ => unknown("it no longer keeps outcomes of that age"),
        }
    }

    async fn commit(&self, xid: Xid, timestamp: Timestamp, identity: &[u8]) -> Result<()> {
        // A node lets go of a prepared branch of ours only when we say so. If it has none, we have said so before.
        let request =
            v1::XaCommitRequest { xid: Some(xid.into()), timestamp, node: identity.to_vec(), ..Default::default() };
        finished(self.link.call(request).await.map(|response| self.note(response.landmark)))
    }

    async fn rollback(&self, xid: Xid) -> Result<()> {
        finished(self.link.call(v1::XaRollbackRequest { xid: Some(xid.into()), end: true }).await.map(drop))
    }

    async fn forget(&self, xid: Xid) -> Result<()> {
        finished(self.link.call(v1::XaForgetRequest { xid: Some(xid.into()) }).await.map(drop))
    }

    async fn recover(&self) -> Result<Scan> {
        let v1::XaRecoverResponse { branches, node, clock, landmark, .. } =
            self.link.call(v1::XaRecoverRequest::default()).await?;
        self.note(landmark);
        let branch = |it: v1::RecoveredBranch| Ok((Xid::from_message(it.xid.clone())?, it.state()));
        let branches = branches.into_iter().map(branch).collect::<Result<_>>()?;
        Ok(Scan { branches, identity: Some(node), clock, findings: Vec::new() })
    }

    async fn evict_runs(&self, log: u128, runs: &BTreeSet<Run>) -> Result<()> {
        let open = self.link.call(v1::XaRecoverRequest { stamping: None, open: true }).await?.open;
        let mut questions = Vec::new();
        for xid in open {
            // The question bars the branch unless it has prepared since, and as for a lost caller keeps the order of
            // timestamps for one that has only read.
            let id = TransactionId::of_branch(log, &Xid::from_message(Some(xid.clone()))?);
            if let Some(id) = id.filter(|id| runs.contains(&id.run())) {
                questions.push(self.link.call(v1::XaOutcomeRequest { xid: Some(xid), receipt: id.receipt() }));
            }
        }
        Ok(try_join_all(questions).await.map(drop)?)
    }

    async fn waits(&self, unless_version: Option<u64>) -> Result<v1::WaitsResponse> {
        Ok(self.link.call(v1::WaitsRequest { unless_version }).await?)
    }

    async fn break_wait(&self, id: u64, cycle: String) -> Result<()> {
        Ok(self.link.call(v1::BreakWaitRequest { id, cycle }).await.map(drop)?)
    }

    fn contact(&self) -> Option<u64> {
        self.link.contact()
    }

    async fn stamp(&self, log: u128, known: Landmark, stamp: Option<Landmark>) -> Result<Option<Stamped>> {
        let write = |Landmark { run, position }| v1::Landmark { run, position };
        let read = |v1::Landmark { run, position }| Landmark { run, position };
        let stamping =
            v1::Stamping { log: log.to_be_bytes().into(), known: Some(write(known)), stamp: stamp.map(write) };
        let answer = self.link.call(v1::XaRecoverRequest { stamping: Some(stamping), open: false }).await?;
        let Some(v1::Stamped { has_gone_back, stamp: earlier }) = answer.stamped else { return Ok(None) };
        let landmark = answer.landmark.map(read).unwrap_or_default();
        if stamp.is_some() && !has_gone_back {
            *self.latest.lock() = Some(landmark);
        }
        Ok(Some(Stamped { identity: answer.node, has_gone_back, stamp: earlier.map(read), landmark }))
    }

    fn landmark(&self) -> Option<Landmark> {
        *self.latest.lock()
    }

    async fn force(&self, xid: Xid, commit: bool) -> Result<()> {
        Ok(self.link.call(v1::XaForceRequest { xid: Some(xid.into()), commit }).await.map(drop)?)
    }

    async fn back_up(&self) -> Result<Option<Exchange<v1::NodeBackupRequest>>> {
        // A participant of another kind keeps no stamp, and may never answer a call that it does not know.
        let Some(_) = self.stamp(0, Landmark::default(), None).await? else { return Ok(None) };
        Ok(Some(self.link.connection().await?.start(v1::NodeBackupRequest {}).await?))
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
