//! What became of a transaction.
//!
//! No record does not prove a rollback, since a commit in one phase may have landed, or be on its way. So each database
//! that could have been sent one is asked, and bars it as it answers. The roster says which those are.

use futures_util::TryFutureExt;
use futures_util::future::{join_all, join3};
use unanim_proto::{Error, SqlState, v1};

use crate::protocol::Protocol;
use crate::registry::Stage;
use crate::status::answer_in_time;
use crate::{Coordinator, Ending, Recorded, ResourceName, Result, Roster, TransactionId};

const EXPIRED: &str = "outcomes of that age are no longer kept";

const NOT_OURS: &str = "this coordinator did not give that id, or its log has been restored since";

const OPEN: &str = "its coordinator does not answer, and could still decide it until its lease ends";

fn unknown(reason: &str) -> Error {
    Error::new(SqlState::OUTCOME_UNKNOWN, reason)
}

pub fn is_beyond_record(unknown: &Error) -> bool {
    [EXPIRED, NOT_OURS].contains(&unknown.message())
}

impl Coordinator {
    /// `None` while it is undecided. An error says why it is unknown.
    pub(crate) async fn outcome(&self, id: TransactionId) -> Result<Option<Ending>> {
        let stage = {
            let mut registry = self.registry.lock();
            // Its batch may still be on its way, and must not run after we have answered.
            registry.reserved.remove(&id);
            registry.owned.get(&id).map(|owned| owned.stage)
        };
        if stage == Some(Stage::Undecided) {
            return Ok(None);
        }
        if stage == Some(Stage::Committing) {
            self.let_client_hear_first(id).await;
        }
        // After a restart our clock may be behind an id of ours, until we have heard from a node that has seen it.
        if id.is_from(self.log.lineage()) && id.time() > self.clock.tick() && !self.is_foreign(id) {
            for (_, scan) in self.scan_all().await {
                let _ = self.observe(scan.map_or(0, |scan| scan.clock));
            }
        }
        let ending = match self.log.look_up(id).await? {
            Recorded::Ended(ending) => ending,
            Recorded::Open => return Err(unknown(OPEN)),
            // A run that has ended gives no more ids, whatever its clock said.
            _ if !id.is_from(self.log.lineage()) || (id.time() > self.clock.tick() && !self.is_foreign(id)) => {
                return Err(unknown(NOT_OURS));
            }
            Recorded::Expired => return Err(unknown(EXPIRED)),
            Recorded::Nothing => self.ask_roster(id).await?,
        };
        let is_pending = self.learn(id, ending).await? || stage == Some(Stage::Committing);
        if ending.mixed || (ending.commit.is_some() && !is_pending) {
            return Ok(Some(ending));
        }
        self.look_for_forced(id, ending).await?;
        // Also because a receipt may have gone into the log since we looked there, and been discarded before we asked.
        match self.log.look_up(id).await? {
            Recorded::Ended(recorded) => {
                recorded.commit.inspect(|&(_, timestamp)| drop(self.observe(timestamp)));
                Ok(Some(recorded))
            }
            Recorded::Expired if ending.commit.is_none() => Err(unknown(EXPIRED)),
            _ => Ok(Some(ending)),
        }
    }

    async fn roster_of(&self, id: TransactionId) -> Result<Roster> {
        match self.shared() {
            Some(shared) => shared.roster_of(id).await,
            None => Ok(self.roster.read().await.clone()),
        }
    }

    async fn ask_roster(&self, id: TransactionId) -> Result<Ending> {
        let roster = self.roster_of(id).await?;
        let ask = async |(resource, identity): (&ResourceName, &Vec<u8>)| {
            let (_, participant) = self.resource(resource)?;
            let asking = |()| participant.outcome(self.branch(id, resource), id.receipt(), identity);
            let answer = self.admit(resource).and_then(asking);
            answer_in_time(answer).await.map_err(|error| error.at(resource))
        };
        let mut questions = Vec::new();
        roster.members.iter().for_each(|member| questions.push(ask(member)));
        let answers = join_all(questions).await;
        if let Some(&timestamp) = answers.iter().flatten().flatten().next() {
            let _ = self.observe(timestamp);
            return Ok(Ending { commit: Some((Protocol::OnePhase, timestamp)), mixed: false });
        }
        answers.into_iter().try_for_each(|answer| answer.map(drop))?;
        // Asking may have shown that the log is an old copy.
        if !id.is_from(self.log.lineage()) {
            return Err(unknown(NOT_OURS));
        }
        if id.time() <= self.roster_of(id).await?.since {
            return Err(unknown(
                "it may have committed on a resource that has since been removed, replaced or restored",
            ));
        }
        Ok(Ending { commit: None, mixed: false })
    }

    /// Recovery would find these too, but perhaps only after we have answered.
    async fn look_for_forced(&self, id: TransactionId, ending: Ending) -> Result<()> {
        let decision = ending.commit.map(|(_, timestamp)| timestamp);
        let contrary = if decision.is_some() { v1::BranchState::ForcedRollback } else { v1::BranchState::ForcedCommit };
        let (gtrid, mut questions) = (format!("{}{}", self.identity(), id.0.simple()), Vec::new());
        if decision.is_none() {
            self.resources.values().for_each(|it| questions.push(answer_in_time(it.receipts(&gtrid, None))));
        }
        let (scans, receipts, ()) = join3(self.scan_all(), join_all(questions), self.deliver_overdue_of(id)).await;
        for (resource, scan) in scans {
            let mut branches = scan.into_iter().flat_map(|scan| scan.branches);
            if branches.any(|(xid, state)| state == contrary && self.transaction_of(&xid) == Some(id)) {
                self.record_mixed(id, decision, resource).await?;
            }
        }
        for receipt in receipts.into_iter().flatten().flatten() {
            self.contradicted_by(id, &receipt).await?;
        }
        Ok(())
    }

    /// From now on, a missing receipt proves nothing of the transactions so far.
    pub(crate) async fn distrust_receipts(&self) -> Result<()> {
        if let Some(shared) = self.shared() {
            return shared.distrust_receipts().await;
        }
        let mut roster = self.roster.write().await;
        roster.since = self.clock.tick();
        self.log.save_roster(&roster).await
    }

    /// Puts a database on the roster, durably, as it must be before it is sent a commit in one phase.
    pub(crate) async fn enrol(&self, resource: &ResourceName, identity: &[u8]) -> Result<()> {
        let listed = Some(identity).filter(|it| !it.is_empty());
        let amend = |roster: &Roster| {
            let mut members = roster.members.clone();
            members.retain(|name, known| self.resources.contains_key(name) && (name != resource || known == identity));
            let since = if members.len() < roster.members.len() { self.clock.tick() } else { roster.since };
            members.extend(listed.map(|identity| (resource.clone(), identity.to_vec())));
            Roster { members, since }
        };
        let is_current = |roster: &Roster| {
            roster.members.get(resource).map(Vec::as_slice) == listed
                && roster.members.keys().all(|name| self.resources.contains_key(name))
        };
        if is_current(&*self.roster.read().await) {
            return Ok(());
        }
        let mut roster = self.roster.write().await;
        let amended = amend(&roster);
        self.log.save_roster(&amended).await?;
        *roster = amended;
        Ok(())
    }
}
