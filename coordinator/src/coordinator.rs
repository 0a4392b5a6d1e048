//! An open coordinator: its resources, its decision log, and the transactions that it owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use unanim_host::{Host, HybridClock, Timestamp};
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::Parts;

use crate::driver::{Command, Driver};
use crate::overdue::Overdue;
use crate::{DecisionLog, Participant, Replayed, ResourceName, Result, TransactionId, recovery};

/// How long a clean stop waits for commits under way. What it leaves is finished after the next start.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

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

/// A transaction that a driver owns. While it is listed, recovery keeps away from its branches.
#[derive(Default)]
pub struct Owned {
    /// Taken by the client's commit or rollback, so that there is only one.
    pub commands: Option<mpsc::UnboundedSender<Command>>,
    pub stage: Stage,
    /// Why phase two last failed, until it succeeds.
    pub problem: Option<Error>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Stage {
    #[default]
    Undecided,
    Committed,
    /// Kept only so that its client can be told why.
    RolledBack,
}

pub struct Coordinator {
    pub(crate) options: Options,
    pub(crate) resources: BTreeMap<ResourceName, Arc<dyn Participant>>,
    pub(crate) log: Box<dyn DecisionLog>,
    pub(crate) clock: HybridClock,
    pub(crate) owned: Mutex<BTreeMap<TransactionId, Owned>>,
    pub(crate) overdue: Overdue,
    host: Arc<dyn Host>,
    drivers: TaskTracker,
    /// Ends every task where it stands.
    halt: CancellationToken,
}

impl Coordinator {
    /// Takes up the pending decisions, and starts to scan each resource. It waits for none of them.
    pub fn start(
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
            resources,
            log,
            clock,
            owned: Mutex::default(),
            overdue: Overdue::default(),
            host,
            drivers,
            halt,
        });
        tracing::info!(identity = coordinator.identity(), pending = replayed.pending.len(), "opened the decision log");

        for decision in replayed.pending {
            coordinator.owned.lock().insert(decision.id, Owned { stage: Stage::Committed, ..Owned::default() });
            decision.voters.iter().for_each(|voter| coordinator.overdue.add(decision.id, voter, decision.timestamp));
            coordinator.spawn(Driver::resume(coordinator.clone(), decision));
        }
        for (name, participant) in &coordinator.resources {
            let scanning = recovery::scan_for_ever(coordinator.clone(), name.clone(), participant.clone());
            tokio::spawn(coordinator.halt.clone().run_until_cancelled_owned(scanning));
        }
        coordinator
    }

    fn spawn(&self, driving: impl Future<Output = ()> + Send + 'static) {
        self.drivers.spawn(self.halt.clone().run_until_cancelled_owned(driving));
    }

    pub(crate) fn identity(&self) -> String {
        format!("{:032x}", self.log.identity())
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

    pub(crate) fn observe(&self, timestamp: Timestamp) -> Result<()> {
        self.clock.observe(timestamp).map_err(|error| Error::new(SqlState::PROTOCOL_VIOLATION, error.to_string()))
    }

    /// Begins a transaction, which rolls back if `client_gone` is cancelled before its commit is asked for.
    pub(crate) fn begin(
        self: &Arc<Self>,
        request: v1::BeginRequest,
        client_gone: CancellationToken,
    ) -> Result<TransactionId> {
        let level = v1::IsolationLevel::try_from(request.isolation);
        let level =
            level.map_err(|error| Error::new(SqlState::INVALID_ARGUMENT, format!("isolation level: {error}")))?;
        // Each branch would take a snapshot of its own, and together those can show half of a transaction.
        if level == v1::IsolationLevel::Snapshot || request.read_only {
            let message = "SNAPSHOT and READ ONLY are not supported across resources; SERIALIZABLE reads consistently";
            return Err(Error::new(SqlState::NOT_SUPPORTED, message));
        }
        let id = TransactionId::new(&*self.host);
        let (commands, inbox) = mpsc::unbounded_channel();
        let mut owned = self.owned.lock();
        if owned.len() >= self.options.transactions_max {
            owned.retain(|_, it| it.stage != Stage::RolledBack);
        }
        if owned.len() >= self.options.transactions_max {
            let message = format!("{} transactions are open already", self.options.transactions_max);
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message).retryable(true));
        }
        owned.insert(id, Owned { commands: Some(commands), ..Owned::default() });
        drop(owned);
        self.spawn(Driver::begin(self.clone(), id, request, inbox, client_gone));
        Ok(id)
    }

    pub(crate) async fn autocommit(
        &self,
        resource: &str,
        statement: v1::Statement,
        parts: Parts,
    ) -> Result<v1::StatementResult> {
        let (name, participant) = self.resource(resource)?;
        let running = async {
            self.overdue.deliver(self.log.identity(), name, &**participant).await?;
            participant.autocommit(statement, parts, self.options.transaction_timeout, self.clock.tick()).await
        };
        let (result, clock) = running.await.map_err(|error| error.at(name))?;
        // It has committed, whatever its clock says.
        let _ = self.observe(clock);
        Ok(result)
    }

    /// Completes if the decision log fails. The coordinator is of no use after that, until it is started again.
    pub async fn failed(&self) -> Error {
        self.log.failed().await
    }

    /// Stops every task at once, as a crash would.
    pub fn halt(&self) {
        self.halt.cancel();
    }

    /// Lets the commits under way finish, for a while, and seals the log.
    pub async fn close(&self) -> Result<()> {
        self.owned.lock().values_mut().for_each(|it| it.commands = None);
        self.drivers.close();
        let _ = timeout(DRAIN_TIMEOUT, self.drivers.wait()).await;
        self.halt();
        self.log.close().await
    }
}
