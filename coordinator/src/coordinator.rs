//! An open coordinator: its resources, its decision log, and the transactions that it owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{RwLock, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use unanim_host::{Host, HybridClock, Timestamp};
use unanim_proto::{Error, Outcome, SqlState, Xid, v1};
use unanim_rpc::{Caller, Parts, trace};

use crate::backup::BACKUPS_MAX;
use crate::driver::{Driver, Observer};
use crate::ids::Token;
use crate::metrics::Counters;
use crate::overdue::Overdue;
use crate::peers::{Dial, Peers, takeover};
use crate::registry::{Owned, Registry, Stage, Timeline};
use crate::standing::Vetting;
use crate::{
    Decision, DecisionLog, Participant, Recorded, Replayed, ResourceName, Result, Roster, TransactionId, deadlocks,
    receipts, recovery,
};

/// How long a clean stop waits for commits under way. What it leaves is finished after the next start.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

const KEY_BYTES_MAX: usize = 256;

/// Keeps every deadline within what a clock can add.
const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// A transaction that is not decided this long after it began is rolled back.
    pub transaction_timeout: Duration,
    pub transactions_max: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { transaction_timeout: Duration::from_secs(60), transactions_max: 10_000 }
    }
}

pub struct Coordinator {
    pub(crate) options: Options,
    pub(crate) resources: BTreeMap<ResourceName, Arc<dyn Participant>>,
    pub(crate) log: Box<dyn DecisionLog>,
    pub(crate) clock: HybridClock,
    pub(crate) registry: Mutex<Registry>,
    pub(crate) overdue: Overdue,
    pub(crate) peers: Peers,
    /// As it is in the log.
    pub(crate) roster: RwLock<Roster>,
    pub(crate) vettings: BTreeMap<ResourceName, Vetting>,
    /// A backup holds it for writing while it fixes its instant.
    pub(crate) barrier: RwLock<()>,
    pub(crate) backups: Semaphore,
    pub(crate) counters: Counters,
    pub(crate) host: Arc<dyn Host>,
    drivers: TaskTracker,
    /// Ends every task where it stands.
    halt: CancellationToken,
}

pub(crate) enum Begun {
    New {
        originator: Token,
        shared: Token,
    },
    /// The transaction that committed with the same idempotency key.
    RepeatOf(TransactionId),
}

impl Coordinator {
    /// Takes up the pending decisions, and starts to scan and to watch each resource. It waits for none of them.
    pub fn start(
        log: Box<dyn DecisionLog>,
        replayed: Replayed,
        resources: BTreeMap<ResourceName, Arc<dyn Participant>>,
        host: Arc<dyn Host>,
        options: Options,
    ) -> Arc<Self> {
        let dial = |_: &str, _| Err(Error::new(SqlState::UNREACHABLE, "there is no way to the other coordinators"));
        Self::start_among(Box::new(dial), log, replayed, resources, host, options)
    }

    /// [`Self::start`] for a log that is shared.
    pub fn start_among(
        dial: Dial,
        log: Box<dyn DecisionLog>,
        replayed: Replayed,
        resources: BTreeMap<ResourceName, Arc<dyn Participant>>,
        host: Arc<dyn Host>,
        mut options: Options,
    ) -> Arc<Self> {
        options.transaction_timeout = options.transaction_timeout.min(TIMEOUT_MAX);
        let (clock, drivers, halt) = (HybridClock::new(host.clone()), TaskTracker::new(), CancellationToken::new());
        clock.advance(replayed.clock);
        let coordinator = Arc::new(Self {
            options,
            vettings: resources.keys().map(|name| (name.clone(), Vetting::default())).collect(),
            barrier: RwLock::default(),
            backups: Semaphore::new(BACKUPS_MAX),
            counters: Counters::default(),
            resources,
            log,
            clock,
            registry: Mutex::default(),
            overdue: Overdue::default(),
            peers: Peers::new(dial),
            roster: RwLock::new(replayed.roster),
            host,
            drivers,
            halt,
        });
        tracing::info!(identity = coordinator.identity(), pending = replayed.pending.len(), "opened the decision log");
        if coordinator.log.is_restored() {
            tracing::warn!("the decision log has been restored, and may lack decisions; see `unanim status`");
        }

        replayed.pending.into_iter().for_each(|decision| coordinator.resume(decision));
        for (name, participant) in &coordinator.resources {
            coordinator.keep(recovery::scan_for_ever(coordinator.clone(), name.clone(), participant.clone()));
            coordinator.keep(receipts::sweep_for_ever(coordinator.clone(), name.clone()));
        }
        coordinator.keep(deadlocks::watch_for_ever(coordinator.clone()));
        coordinator.keep(takeover::stand_by(coordinator.clone()));
        coordinator
    }

    /// Takes up a decision that an earlier run has not retired.
    pub(crate) fn resume(self: &Arc<Self>, decision: Decision) {
        let branches = decision.voters.iter().map(|voter| Timeline::new(voter.resource.clone())).collect();
        self.registry.lock().owned.insert(decision.id, Owned { branches, ..Owned::new(Stage::Committing) });
        decision.voters.iter().for_each(|voter| self.overdue.add(decision.id, voter, decision.timestamp));
        self.spawn(Driver::resume(self.clone(), decision));
    }

    fn keep(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.halt.clone().run_until_cancelled_owned(task));
    }

    fn spawn(&self, driving: impl Future<Output = ()> + Send + 'static) {
        self.drivers.spawn(self.halt.clone().run_until_cancelled_owned(Box::pin(driving)));
    }

    pub(crate) fn identity(&self) -> String {
        format!("{:032x}", self.log.lineage().identity)
    }

    pub(crate) fn branch(&self, id: TransactionId, resource: &ResourceName) -> Xid {
        id.branch(self.log.lineage().identity, resource)
    }

    /// The transaction of a branch, if the branch is one of ours.
    pub(crate) fn transaction_of(&self, xid: &Xid) -> Option<TransactionId> {
        TransactionId::of_branch(self.log.lineage().identity, xid)
    }

    pub(crate) fn new_id(&self) -> TransactionId {
        let run = self.shared().map_or_else(|| self.host.random(), |shared| shared.run().into());
        TransactionId::new(self.log.lineage(), self.clock.tick(), run)
    }

    pub(crate) fn resource(&self, name: &str) -> Result<(&ResourceName, &Arc<dyn Participant>)> {
        self.resources.get_key_value(name).ok_or_else(|| {
            let known = self.resources.keys().map(|name| &**name).collect::<Vec<_>>().join(", ");
            let problem = if name.is_empty() {
                "no resource is named".to_owned()
            } else {
                format!("there is no resource {name:?}")
            };
            Error::new(SqlState::UNDEFINED_OBJECT, format!("{problem}; the resources are {known}"))
        })
    }

    /// Checks what can be checked of a statement without its resource, and returns that.
    pub(crate) fn admit_statement(
        &self,
        caller: Caller,
        resource: &str,
        statement: &v1::Statement,
    ) -> Result<&ResourceName> {
        let (name, participant) = self.resource(resource)?;
        statement.check_limits()?;
        if participant.needs_operator(&statement.sql) {
            // A setting's value may be a password. A branch's name is none, and is worth having on record.
            let text = statement.sql.trim_start();
            let names_branch = ["COMMIT", "ROLLBACK", "XA"]
                .iter()
                .any(|verb| text.get(..verb.len()).is_some_and(|start| start.eq_ignore_ascii_case(verb)));
            let shown = text.find(['\'', '"', '$']).filter(|_| !names_branch).map_or(text, |end| &text[..end]);
            caller.act(format_args!("run on {name}: {shown:.300}"))?;
        }
        Ok(name)
    }

    pub(crate) fn observe(&self, timestamp: Timestamp) -> Result<()> {
        self.clock.observe(timestamp).map_err(|error| Error::new(SqlState::PROTOCOL_VIOLATION, error.to_string()))
    }

    fn observe_client(&self, timestamp: Timestamp) -> Result<()> {
        self.clock.observe_client(timestamp).map_err(|error| Error::new(SqlState::INVALID_ARGUMENT, error.to_string()))
    }

    /// A repeat has the outcome of the first, which is no success if that is mixed.
    pub(crate) async fn check_repeat(&self, first: TransactionId) -> Result<()> {
        self.let_client_hear_first(first).await;
        let Recorded::Ended(ending) = self.log.look_up(first).await? else { return Ok(()) };
        self.learn(first, ending).await?;
        if ending.mixed {
            let message = format!("this repeats transaction {first}, whose outcome is mixed");
            return Err(Error::new(SqlState::XA_MIXED, message).with_outcome(Outcome::Mixed));
        }
        Ok(())
    }

    /// A timestamp for a client, at or above every commit so far. No later snapshot is below it, even after a restart.
    pub(crate) async fn acknowledge(&self) -> Result<Timestamp> {
        let now = self.clock.tick();
        let unknown = |cause: Error| cause.leading_to(SqlState::OUTCOME_UNKNOWN, "the outcome is unknown");
        self.log.cover(now).await.map(|()| now).map_err(unknown)
    }

    /// Begins a transaction, which rolls back if `client_gone` is cancelled before its commit is asked for.
    pub(crate) async fn begin(
        self: &Arc<Self>,
        request: v1::BeginRequest,
        reserved: Option<TransactionId>,
        client_gone: CancellationToken,
    ) -> Result<Begun> {
        let options = self.branch_options(&request)?;
        self.check_log()?;
        let key = Some(request.idempotency_key).filter(|key| !key.is_empty());
        if let Some(key) = &key {
            if key.len() > KEY_BYTES_MAX {
                let message = format!("an idempotency key may have {KEY_BYTES_MAX} bytes");
                return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
            }
            if let Some(first) = self.log.look_up_key(key).await? {
                return Box::pin(self.check_repeat(first)).await.map(|()| Begun::RepeatOf(first));
            }
        }
        let id = reserved.unwrap_or_else(|| self.new_id());
        let [originator, shared] = [(); 2].map(|()| Token { id, secret: self.host.random() });
        let (commands, inbox) = mpsc::unbounded_channel();
        let secrets = Some((originator.secret, shared.secret));
        let owned = Owned { commands: Some(commands), secrets, ..Owned::new(Stage::Undecided) };
        let mut registry = self.registry.lock();
        if reserved.is_some() && !registry.reserved.remove(&id) {
            return Err(Error::new(
                SqlState::NO_TRANSACTION,
                format!("the id {id} is not reserved: it is used, or has lapsed"),
            ));
        }
        registry.admit(id, owned, self.options.transactions_max).inspect_err(|_| self.counters.refusals.inc())?;
        drop(registry);
        let observer = Observer::new(id, trace::parse(&request.traceparent));
        self.spawn(Driver::begin(self.clone(), id, options, key, observer, inbox, client_gone));
        Ok(Begun::New { originator, shared })
    }

    fn branch_options(&self, request: &v1::BeginRequest) -> Result<v1::BranchOptions> {
        use v1::IsolationLevel::{RepeatableRead, Serializable, Snapshot, Unspecified};
        let isolation = match v1::IsolationLevel::try_from(request.isolation) {
            Ok(Unspecified | RepeatableRead) if request.read_only => Snapshot,
            Ok(Unspecified) if request.snapshot_now => Snapshot,
            Ok(level)
                if request.snapshot_now && level != Snapshot && (level, request.read_only) != (Serializable, true) =>
            {
                let message = "WITH CONSISTENT SNAPSHOT needs the level SNAPSHOT, or SERIALIZABLE with READ ONLY";
                return Err(Error::new(SqlState::NOT_SUPPORTED, message));
            }
            Ok(level) => level,
            Err(error) => return Err(Error::new(SqlState::INVALID_ARGUMENT, format!("isolation level: {error}"))),
        };
        self.observe_client(request.clock)?;
        let now = self.clock.tick();
        let began_at =
            if request.retry_of.is_empty() { now } else { request.retry_of.parse::<TransactionId>()?.time() };
        Ok(v1::BranchOptions {
            isolation: isolation.into(),
            read_only: request.read_only,
            timeout_ms: 0,
            began_at: began_at.clamp(1, now),
            snapshot: if request.snapshot_now { now } else { 0 },
        })
    }

    pub(crate) async fn autocommit(
        &self,
        request: v1::ExecuteRequest,
        caller: Caller,
        parts: Parts,
    ) -> Result<v1::ExecuteResponse> {
        let (statement, timeout) = (request.statement.unwrap_or_default(), self.options.transaction_timeout);
        let name = self.admit_statement(caller, &request.resource, &statement)?;
        self.observe_client(request.clock)?;
        self.check_log()?;
        let running = async {
            self.admit(name).await?;
            self.deliver_overdue(name).await?;
            if self.could_miss_a_commit(name, &statement.sql) {
                Box::pin(self.catch_up(name)).await?;
            }
            let result = self.resources[name].autocommit(statement, parts, timeout, self.clock.tick()).await;
            // A node's landmark comes with its answers.
            if !self.resources[name].holds_readers() {
                self.note_commit_on(name);
            }
            result
        };
        let (result, clock) = running.await.map_err(|error| error.at(name))?;
        // It has committed, whatever its clock says.
        let _ = self.observe(clock);
        Ok(v1::ExecuteResponse { result: Some(result), clock: self.acknowledge().await? })
    }

    /// Completes if the decision log fails. The coordinator is of no use after that, until it is started again.
    pub async fn failed(&self) -> Error {
        let error = self.log.failed().await;
        // The others are taking its transactions over.
        self.shared().inspect(|_| self.halt());
        error
    }

    /// Stops every task at once, as a crash would.
    pub fn halt(&self) {
        self.halt.cancel();
    }

    pub(crate) fn is_halted(&self) -> bool {
        self.halt.is_cancelled()
    }

    /// Lets the commits under way finish, for a while, and seals the log.
    pub async fn close(&self) -> Result<()> {
        self.registry.lock().owned.values_mut().for_each(|it| it.commands = None);
        self.drivers.close();
        let _ = timeout(DRAIN_TIMEOUT, self.drivers.wait()).await;
        self.halt();
        for resource in self.resources.keys() {
            // If that is the log's failure, closing it says so.
            if self.check_log().is_err() || self.save_landmark(resource).await.is_err() {
                break;
            }
        }
        self.log.close().await
    }
}
