//! What the coordinator counts, for `/metrics` and the console.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts};
use unanim_rpc::Metrics;

use crate::registry::{Milestone, Stage};
use crate::{Coordinator, Medium, ResourceName, TransactionId};

pub const PROTOCOLS: [&str; 3] = ["read_only", "one_phase", "two_phase"];

pub const BUCKETS: [f64; 17] =
    [0.00025, 0.0005, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.125, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0];

/// Phase two that takes longer than this counts as in doubt.
const DELIVERY_MAX: Duration = Duration::from_secs(1);

pub struct Counters {
    pub commits: IntCounterVec,
    pub commit_time: HistogramVec,
    pub transaction_time: Histogram,
    pub rollbacks: IntCounter,
    pub refusals: IntCounter,
    pub deadlocks: IntCounter,
    scans: Mutex<BTreeMap<ResourceName, Scanned>>,
}

#[derive(Default)]
struct Scanned {
    is_reachable: bool,
    /// The transactions of any unanim coordinator that had a prepared branch there at the last scan.
    prepared: BTreeSet<TransactionId>,
    /// Those that had one at the scan before, too. Under load there always are some for a moment.
    lingering: BTreeSet<TransactionId>,
}

impl Default for Counters {
    fn default() -> Self {
        let counter = |name, help| IntCounter::new(name, help).expect("the name is valid");
        let times = |name, help| HistogramOpts::new(name, help).buckets(BUCKETS.into());
        let commits = Opts::new("unanim_commits_total", "Answers to a commit.");
        let commit_time = times("unanim_commit_duration_seconds", "From asking for a commit until it has succeeded.");
        let transaction_time =
            times("unanim_transaction_duration_seconds", "From the begin until a commit has succeeded.");
        let counters = Self {
            commits: IntCounterVec::new(commits, &["protocol", "outcome"]).expect("the names are valid"),
            commit_time: HistogramVec::new(commit_time, &["protocol"]).expect("the names are valid"),
            transaction_time: Histogram::with_opts(transaction_time).expect("the name is valid"),
            rollbacks: counter("unanim_rollbacks_total", "Transactions that rolled back, for any reason."),
            refusals: counter("unanim_refused_total", "Transactions that were refused, since too many were open."),
            deadlocks: counter("unanim_deadlocks_total", "Deadlocks across resources that were found."),
            scans: Mutex::default(),
        };
        // A series that appears only with its first event would hide that event from `increase`.
        for protocol in PROTOCOLS {
            counters.commit_time.with_label_values(&[protocol]);
            for outcome in ["committed", "rolled_back", "unknown"] {
                counters.commits.with_label_values(&[protocol, outcome]);
            }
        }
        counters
    }
}

impl Counters {
    /// `None` if the resource did not answer. What it held before, it then still holds.
    pub fn note_scan(&self, resource: &ResourceName, prepared: Option<BTreeSet<TransactionId>>) {
        let mut scans = self.scans.lock();
        let scanned = scans.entry(resource.clone()).or_default();
        scanned.is_reachable = prepared.is_some();
        if let Some(prepared) = prepared {
            (scanned.lingering, scanned.prepared) = (&scanned.prepared & &prepared, prepared);
        }
    }
}

impl Coordinator {
    pub fn report(&self, metrics: &Metrics) {
        let Counters { commits, commit_time, transaction_time, rollbacks, refusals, deadlocks, scans } = &self.counters;
        metrics.add(commits);
        metrics.add(commit_time);
        metrics.add(transaction_time);
        [rollbacks, refusals, deadlocks].into_iter().for_each(|counter| metrics.add(counter));

        let mut in_doubt = BTreeSet::new();
        for name in self.resources.keys() {
            let (metrics, has_finding, scans) =
                (metrics.labelled("resource", name), self.finding_on(name).is_some(), scans.lock());
            in_doubt.extend(scans.get(name).iter().flat_map(|it| &it.lingering));
            let is_up = scans.get(name).is_some_and(|it| it.is_reachable);
            metrics.gauge("unanim_resource_up", "Whether the resource answered the last scan.", is_up.into());
            metrics.gauge("unanim_resource_restored", "Whether it was restored or replaced.", has_finding.into());
        }
        let mut active = 0;
        for (&id, owned) in &self.registry.lock().owned {
            active += u32::from(owned.stage == Stage::Undecided);
            let mut told = owned.branches.iter().filter_map(|branch| branch.reached(Milestone::Committing));
            if owned.stage == Stage::Committing
                && (owned.secrets.is_none() || told.any(|it| it.elapsed() > DELIVERY_MAX))
            {
                in_doubt.insert(id);
            }
        }
        let age = in_doubt.first().map_or(0, |id| self.clock.tick().saturating_sub(id.time()));
        metrics.gauge("unanim_active_transactions", "Transactions that are not decided.", active.into());
        metrics.gauge(
            "unanim_in_doubt_transactions",
            "Those with a branch that stays prepared.",
            in_doubt.len() as f64,
        );
        metrics.gauge(
            "unanim_oldest_in_doubt_age_seconds",
            "How long ago the oldest of those began.",
            age as f64 / 1e9,
        );
        metrics.gauge(
            "unanim_mixed_transactions",
            "Mixed outcomes that nobody has cleared.",
            self.log.mixed().len() as f64,
        );
        metrics.gauge(
            "unanim_decision_log_restored",
            "Whether a restore awaits `accept`.",
            self.log.is_restored().into(),
        );
        match self.log.medium() {
            Medium::Local(wal) => {
                let log = wal.statistics();
                let archive = log.unarchived.zip(Some(log.archive_failure.is_some()));
                metrics.log("unanim", log.syncs, log.sync_time, archive);
            }
            Medium::Shared(shared) => {
                let ((writes, time), is_up) = (shared.writes(), shared.trouble().is_none());
                metrics.log("unanim", writes, time, None);
                metrics.gauge("unanim_decision_log_up", "Whether etcd takes its decisions.", is_up.into());
                metrics.gauge("unanim_coordinators", "Those that hold a lease in etcd.", shared.live().len() as f64);
            }
        }
    }
}
