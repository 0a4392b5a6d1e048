//! What a coordinator does because it shares its decision log with others.
//!
//! A transaction stays with the run that began it. Any other passes calls on to that one (`forward`), learns of its
//! commits from the log (here), and finishes its work once it has ended (`takeover`). Only the log is trusted for a
//! decision, so coordinators that cannot reach each other stay correct.

mod forward;
pub mod takeover;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::timeout;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Call, CoordinatorApi, Link, Role};

pub use self::forward::{not_passed_on, subject_of};
use crate::decisions::{Medium, SharedLog};
use crate::ids::Run;
use crate::registry::Stage;
use crate::status::answer_in_time;
use crate::{Coordinator, Ending, Protocol, Recorded, ResourceName, Result, TransactionId, Voter};

/// One that has stalled holds up nobody for longer.
const ANSWER_WITHIN: Duration = Duration::from_millis(1_500);

/// Makes a link to the coordinator at an address, which has no more rights than `Role`.
pub type Dial = Box<dyn Fn(&str, Role) -> Result<Link<CoordinatorApi>> + Send + Sync>;

type Links = BTreeMap<(String, bool), Arc<Link<CoordinatorApi>>>;

pub struct Peers {
    dial: Dial,
    /// By address, and by whether they are an operator's.
    links: Mutex<Links>,
}

impl Peers {
    pub fn new(dial: Dial) -> Self {
        Self { dial, links: Mutex::default() }
    }

    fn link(&self, address: &str, role: Role) -> Result<Arc<Link<CoordinatorApi>>> {
        let (mut links, key) = (self.links.lock(), (address.to_owned(), role == Role::Operator));
        match links.get(&key) {
            Some(link) => Ok(link.clone()),
            None => Ok(links.entry(key).or_insert(Arc::new((self.dial)(address, role)?)).clone()),
        }
    }
}

/// Another coordinator's answer.
pub struct Answered<T> {
    pub run: Run,
    pub address: String,
    pub answer: Result<T>,
}

impl Coordinator {
    pub(crate) fn shared(&self) -> Option<&SharedLog> {
        match self.log.medium() {
            Medium::Local(_) => None,
            Medium::Shared(shared) => Some(shared),
        }
    }

    /// Whether another run gave that id.
    pub(crate) fn is_foreign(&self, id: TransactionId) -> bool {
        self.shared().is_some_and(|shared| shared.run_of(id) != shared.run())
    }

    /// The address of the other run that gave that id, if that was live a moment ago.
    pub(crate) fn owner_of(&self, id: TransactionId) -> Option<String> {
        self.shared().filter(|_| self.is_foreign(id)).and_then(|shared| shared.address_of(shared.run_of(id)))
    }

    /// Fails while the decision log is out of reach, since what began then could neither commit nor be taken over.
    pub(crate) fn check_log(&self) -> Result<()> {
        self.shared().and_then(SharedLog::trouble).map_or(Ok(()), Err)
    }

    pub(crate) async fn ask_peers<C>(&self, request: C, role: Role) -> Vec<Answered<C::Response>>
    where
        C: Call<Api = CoordinatorApi> + Clone,
    {
        let Some(shared) = self.shared() else { return Vec::new() };
        // A run that was killed is live until its lease ends, and its successor may have its address.
        let latest: BTreeMap<_, _> = shared.live().into_iter().map(|(run, address)| (address, run)).collect();
        let (own, mut questions) = (shared.address_of(shared.run()), Vec::new());
        for (address, run) in latest.into_iter().filter(|(address, _)| Some(address) != own.as_ref()) {
            let (link, request) = (self.peers.link(&address, role), request.clone());
            questions.push(async move {
                let asking = async { Ok(link?.call(request).await?) };
                let late = |_| Err(Error::new(SqlState::UNREACHABLE, format!("no answer in {ANSWER_WITHIN:?}")));
                Answered { run, address, answer: timeout(ANSWER_WITHIN, asking).await.unwrap_or_else(late) }
            });
        }
        join_all(questions).await
    }

    /// Sees to it that our later transactions see a commit that we are about to report, although another run made it.
    /// Returns whether some branch may have yet to hear of it.
    pub(crate) async fn learn(&self, id: TransactionId, ending: Ending) -> Result<bool> {
        let (Some(shared), Some((protocol, timestamp))) = (self.shared(), ending.commit) else { return Ok(false) };
        let _ = self.observe(timestamp);
        if protocol != Protocol::TwoPhase || !self.is_foreign(id) || self.registry.lock().stage(id) != Stage::Over {
            return Ok(false);
        }
        let Some(decision) = shared.pending(id).await? else { return Ok(false) };
        self.carry(id, decision.voters.iter().map(|voter| &*voter.resource));
        Ok(true)
    }

    /// Has later branches on these resources deliver another run's commit first.
    fn carry<'a>(&self, id: TransactionId, resources: impl IntoIterator<Item = &'a str>) {
        let known = resources.into_iter().filter_map(|name| self.resources.get_key_value(name));
        for (resource, _) in known.filter(|(_, participant)| !participant.holds_readers()) {
            // With no identity, a branch that is gone counts as done. Whether it is lost is for its owner to judge.
            self.overdue.add(id, &Voter { resource: resource.clone(), identity: Vec::new() }, self.clock.tick());
        }
    }

    /// Whether a statement could miss a commit that another run has yet to deliver. On a node it takes one that does
    /// not wait for locks. A wrong guess costs only time.
    pub(crate) fn could_miss_a_commit(&self, resource: &ResourceName, sql: &str) -> bool {
        let is_impatient = |word: &str| ["NOWAIT", "WAIT", "LOCKED"].iter().any(|it| it.eq_ignore_ascii_case(word));
        self.shared().is_some()
            && self.resources[resource].holds_readers()
            && sql.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').any(is_impatient)
    }

    /// Commits the branches on a node that other runs have decided.
    pub(crate) async fn catch_up(&self, resource: &ResourceName) -> Result<()> {
        let Some(shared) = self.shared() else { return Ok(()) };
        let branches = answer_in_time(self.resources[resource].recover()).await?.branches;
        let prepared = branches.iter().filter(|(_, state)| *state == v1::BranchState::Prepared);
        let ids: BTreeSet<_> =
            prepared.filter_map(|(xid, _)| self.transaction_of(xid)).filter(|&id| self.is_foreign(id)).collect();
        let (records, mut deliveries) = (shared.look_up_each(ids.iter().copied().collect(), false).await?, Vec::new());
        for (id, recorded) in ids.into_iter().zip(records) {
            if let Recorded::Ended(Ending { commit: Some((_, timestamp)), .. }) = recorded {
                deliveries.push(self.finish_branch(id, resource, self.branch(id, resource), Some((timestamp, &[]))));
            }
        }
        try_join_all(deliveries).await.map(drop)
    }
}
