//! The settings of `node`, `coordinator` and `up`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use tracing_subscriber::EnvFilter;
use unanim_coordinator::{Participant, ResourceName};
use unanim_resource_manager::{DeadlockPolicy, EngineOptions, Technique};
use unanim_rpc::ConnectOptions;

use super::security::{NodeLogin, Security};
use super::{DEFAULT_ADDRESS, misuse, parse_address};

const MEMORY_MIN: ByteSize = ByteSize::kib(64);

#[derive(clap::Args)]
pub struct Up {
    /// The data folder. Each node has a folder within it
    #[arg(long, env = "UNANIM_DIR", default_value = "unanim-data")]
    pub dir: PathBuf,
    /// The coordinator's address. The nodes take free ports on loopback, which `unanim status` shows
    #[arg(long, env = "UNANIM_LISTEN", value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    pub listen: String,
    /// How many nodes to run, named node1, node2, … [default: as many as the folder has, and at least 2]
    #[arg(long, env = "UNANIM_NODES", value_name = "N", value_parser = clap::value_parser!(u16).range(..=64))]
    pub nodes: Option<u16>,
    #[command(flatten)]
    pub coordinator: CoordinatorSettings,
    #[command(flatten)]
    pub node: NodeSettings,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
pub struct Node {
    /// The data folder
    #[arg(long, env = "UNANIM_DIR")]
    pub dir: PathBuf,
    /// The address to listen on, as HOST:PORT
    #[arg(long, env = "UNANIM_LISTEN", value_name = "ADDR")]
    pub listen: String,
    #[command(flatten)]
    pub settings: NodeSettings,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
#[command(mut_arg("resources", |arg| arg.required(true)))]
pub struct Coordinator {
    /// The data folder, which holds the decision log
    #[arg(long, env = "UNANIM_DIR", required_unless_present = "decision_log")]
    pub dir: Option<PathBuf>,
    /// Share a decision log with other coordinators instead, as etcd://HOST:PORT[,HOST:PORT]/PREFIX
    #[arg(long, env = "UNANIM_DECISION_LOG", hide_env_values = true, value_name = "URL", conflicts_with = "archive")]
    pub decision_log: Option<String>,
    /// The address to listen on, as HOST:PORT
    #[arg(long, env = "UNANIM_LISTEN", value_name = "ADDR")]
    pub listen: String,
    /// Where the other coordinators reach this one [default: the address that it listens on]
    #[arg(long, env = "UNANIM_ADVERTISE", value_name = "ADDR", requires = "decision_log", value_parser = parse_address)]
    pub advertise: Option<String>,
    #[command(flatten)]
    pub settings: CoordinatorSettings,
    #[command(flatten)]
    pub common: Common,
}

/// What every server takes.
#[derive(clap::Args)]
pub struct Common {
    /// A TOML file with the settings that no flag or variable gives
    #[arg(long, env = "UNANIM_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Keep a copy of the log in this folder, on another disk, for `unanim restore`
    #[arg(long, env = "UNANIM_ARCHIVE", value_name = "DIR")]
    pub archive: Option<PathBuf>,
    /// How many connections it takes at once
    #[arg(long, env = "UNANIM_MAX_CONNECTIONS", value_name = "N", default_value_t = 4_096, value_parser = parse_count)]
    pub max_connections: usize,
    /// How long it waits for running commits when it is asked to stop
    #[arg(long, env = "UNANIM_DRAIN_TIMEOUT", value_name = "TIME", default_value = "10s", value_parser = parse_timeout)]
    pub drain_timeout: Duration,
    #[command(flatten)]
    pub outcomes: Outcomes,
    #[command(flatten)]
    pub security: Security,
    #[command(flatten)]
    pub telemetry: Telemetry,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Logs and traces")]
pub struct Telemetry {
    /// A level such as warn or debug, or a list such as info,unanim::spans=debug
    #[arg(long, env = "UNANIM_LOG", value_name = "FILTER", default_value = "info", value_parser = parse_filter)]
    pub log: String,
    /// How each line of the log is written
    #[arg(long, env = "UNANIM_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// Export spans to this OTLP collector, over gRPC, such as http://127.0.0.1:4317
    #[arg(long, env = "UNANIM_OTLP", value_name = "URL")]
    pub otlp: Option<String>,
    /// The percentage of transactions to export, of those whose caller has not decided that
    #[arg(long, env = "UNANIM_OTLP_SAMPLE", value_name = "PERCENT", default_value_t = 100.0, value_parser = parse_percent)]
    pub otlp_sample: f64,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args, Clone, Copy)]
pub struct Outcomes {
    /// How long outcomes and idempotency keys are kept
    #[arg(long, env = "UNANIM_OUTCOME_AGE", value_name = "TIME", default_value = "24h", value_parser = parse_timeout)]
    pub outcome_age: Duration,
    /// How many outcomes are kept, if that runs out first
    #[arg(long, env = "UNANIM_OUTCOME_COUNT", value_name = "N", default_value_t = 10_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub outcome_count: u64,
}

#[derive(clap::Args)]
pub struct NodeSettings {
    /// How long a statement waits for a lock
    #[arg(long, env = "UNANIM_LOCK_TIMEOUT", value_name = "TIME", default_value = "10s")]
    #[arg(value_parser = humantime::parse_duration)]
    lock_timeout: Duration,
    /// A node's budget for its cache, versions and uncommitted changes. Sorts and joins get half as much again
    #[arg(long, env = "UNANIM_MEMORY", value_name = "SIZE", default_value = "256MiB", value_parser = parse_memory)]
    memory: usize,
    /// What a node's sorts and joins may have on disk, all together
    #[arg(long, env = "UNANIM_SPILL", value_name = "SIZE", default_value = "4GiB")]
    spill: ByteSize,
    /// When changes may reach the store
    #[arg(long, env = "UNANIM_RECOVERY", default_value = "combined")]
    recovery: Recovery,
    /// How a deadlock on a node is broken or prevented
    #[arg(long, env = "UNANIM_DEADLOCK", default_value = "detect")]
    deadlock: Deadlock,
    /// How long a replaced version of a row is kept when no open snapshot needs it
    #[arg(long, env = "UNANIM_VERSION_AGE", value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = humantime::parse_duration)]
    version_age: Duration,
    /// How many branches and local transactions a node has open at once
    #[arg(long, env = "UNANIM_MAX_BRANCHES", value_name = "N", default_value_t = 10_000, value_parser = parse_count)]
    max_branches: usize,
}

#[derive(Clone, Copy, ValueEnum)]
enum Recovery {
    /// After commit, or earlier if a transaction outgrows memory
    Combined,
    /// Only after commit, so a transaction must fit in memory
    Deferred,
    /// After each statement, and the store is forced at commit
    Immediate,
}

#[derive(Clone, Copy, ValueEnum)]
enum Deadlock {
    /// Roll back the youngest transaction of a cycle
    Detect,
    /// A younger transaction rolls back rather than wait for an older one
    WaitDie,
    /// An older transaction rolls a younger one back rather than wait for it
    WoundWait,
    /// Leave it to the lock timeout
    Timeout,
}

impl NodeSettings {
    pub fn options(&self, Outcomes { outcome_age, outcome_count }: Outcomes) -> unanim_resource_manager::Options {
        let technique = match self.recovery {
            Recovery::Combined => Technique::Combined,
            Recovery::Deferred => Technique::Deferred,
            Recovery::Immediate => Technique::Immediate,
        };
        let deadlock = match self.deadlock {
            Deadlock::Detect => DeadlockPolicy::Detect,
            Deadlock::WaitDie => DeadlockPolicy::WaitDie,
            Deadlock::WoundWait => DeadlockPolicy::WoundWait,
            Deadlock::Timeout => DeadlockPolicy::Timeout,
        };
        let (memory_bytes, version_age, transactions_max) = (self.memory, self.version_age, self.max_branches);
        let engine = EngineOptions {
            technique,
            deadlock,
            memory_bytes,
            version_age,
            transactions_max,
            ..EngineOptions::default()
        };
        let (lock_timeout, spill_bytes) = (self.lock_timeout, self.spill.as_u64());
        unanim_resource_manager::Options { engine, lock_timeout, spill_bytes, outcome_age, outcome_count }
    }
}

#[derive(clap::Args)]
pub struct CoordinatorSettings {
    /// A database to coordinate, as NAME=URL with postgres://, mysql:// or unanim://. Repeat it for each
    #[arg(
        long = "resource",
        env = "UNANIM_RESOURCE",
        hide_env_values = true,
        value_name = "NAME=URL",
        value_delimiter = ' '
    )]
    resources: Vec<String>,
    /// A transaction that is not decided this long after it began is rolled back
    #[arg(long, env = "UNANIM_TRANSACTION_TIMEOUT", value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = parse_timeout)]
    pub transaction_timeout: Duration,
    /// How many transactions are open at once
    #[arg(long, env = "UNANIM_MAX_TRANSACTIONS", value_name = "N", default_value_t = 10_000, value_parser = parse_count)]
    pub max_transactions: usize,
    /// For the demo: end by SIGKILL as soon as the Nth decision is durable
    #[arg(long, hide = true, value_name = "N")]
    pub die_after_decision: Option<u64>,
    #[command(flatten)]
    pub node_login: NodeLogin,
}

pub type Resources = BTreeMap<ResourceName, Arc<dyn Participant>>;

impl CoordinatorSettings {
    pub fn resources(&self, security: &Security) -> anyhow::Result<Resources> {
        Ok(parse_resources(&self.resources, &self.node_login.options(security)?))
    }
}

/// Checked here rather than by clap, whose messages would repeat a URL and any password in it.
pub fn parse_resources(arguments: &[String], nodes: &ConnectOptions) -> Resources {
    let mut resources = Resources::new();
    for resource in arguments.iter().filter(|it| !it.is_empty()) {
        let named = resource.split_once('=').and_then(|(name, url)| Some((name.parse::<ResourceName>().ok()?, url)));
        let (name, url) = named.filter(|(_, url)| url.contains("://")).unwrap_or_else(|| {
            misuse("--resource takes NAME=URL, with a name of 1 to 64 letters, digits, `_` and `-`, and no space")
        });
        let participant =
            unanim_coordinator::connect(&name, url, nodes).unwrap_or_else(|error| misuse(error.at(&name).message()));
        if resources.insert(name.clone(), participant).is_some() {
            misuse(&format!("there are two resources named {name}"));
        }
    }
    resources
}

fn parse_memory(text: &str) -> Result<usize, String> {
    let size = Some(text.parse::<ByteSize>()?).filter(|size| *size >= MEMORY_MIN);
    size.and_then(|size| size.as_u64().try_into().ok())
        .ok_or_else(|| format!("give at least {MEMORY_MIN}, with its unit"))
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if timeout < Duration::from_millis(1) { Err("give at least 1ms".to_owned()) } else { Ok(timeout) }
}

fn parse_count(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|count| (1..=10_000_000).contains(count)).ok_or("give 1 to 10000000".to_owned())
}

fn parse_percent(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|percent| (0.0..=100.0).contains(percent)).ok_or("give 0 to 100".to_owned())
}

/// A lone word that is no level would name a target, and silence everything else.
fn parse_filter(text: &str) -> Result<String, String> {
    let is_typo = !text.contains([',', '=', ':', '_']) && text.parse::<tracing::level_filters::LevelFilter>().is_err();
    if is_typo {
        return Err("the levels are off, error, warn, info, debug and trace".to_owned());
    }
    EnvFilter::try_new(text).map(|_| text.to_owned()).map_err(|error| error.to_string())
}
