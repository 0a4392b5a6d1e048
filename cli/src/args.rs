//! The command line.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use unanim_coordinator::{Participant, ResourceName, TransactionId};
use unanim_resource_manager::{DeadlockPolicy, EngineOptions, Technique};
use unanim_rpc::GrpcConnector;

const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";
const MEMORY_MIN: ByteSize = ByteSize::kib(64);

/// Commits one transaction across several databases, or on none of them.
#[derive(Parser)]
#[command(name = "unanim", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a coordinator and its nodes in one process
    Up(Up),
    /// Show a commit, a rollback and a crash recovery on real processes, in a scratch folder
    Demo,
    /// Run a node: a SQL database that can take part in global transactions
    Node(Node),
    /// Run a coordinator over nodes, PostgreSQL, MySQL and MariaDB
    Coordinator(Coordinator),
    /// Run SQL through a coordinator, or on one node
    Sql(Sql),
    /// Show a coordinator's transactions and resources
    Status(Status),
    /// Check that databases are set up for two-phase commit, and say how to fix what is not
    Doctor(Doctor),
    /// Look into transactions, and settle them by hand
    Tx(Tx),
    /// Measure transfers between two resources. It replaces their table bench_accounts
    Bench(Bench),
    /// Tell a stopped coordinator's folder that it was restored from a backup, and so may lack decisions
    MarkRestored(MarkRestored),
}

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
    pub outcomes: Outcomes,
}

#[derive(clap::Args)]
pub struct Place {
    /// The data folder
    #[arg(long, env = "UNANIM_DIR")]
    pub dir: PathBuf,
    /// The address to listen on, as HOST:PORT
    #[arg(long, env = "UNANIM_LISTEN", value_name = "ADDR")]
    pub listen: String,
}

#[derive(clap::Args)]
pub struct Node {
    #[command(flatten)]
    pub place: Place,
    #[command(flatten)]
    pub settings: NodeSettings,
    #[command(flatten)]
    pub outcomes: Outcomes,
}

#[derive(clap::Args)]
#[command(mut_arg("resources", |arg| arg.required(true)))]
pub struct Coordinator {
    #[command(flatten)]
    pub place: Place,
    #[command(flatten)]
    pub settings: CoordinatorSettings,
    #[command(flatten)]
    pub outcomes: Outcomes,
}

#[derive(clap::Args)]
pub struct MarkRestored {
    /// The coordinator's data folder
    #[arg(long, env = "UNANIM_DIR")]
    pub dir: PathBuf,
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
        let (memory_bytes, version_age) = (self.memory, self.version_age);
        let engine = EngineOptions { technique, deadlock, memory_bytes, version_age, ..EngineOptions::default() };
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
    /// For the demo: end by SIGKILL as soon as the Nth decision is durable
    #[arg(long, hide = true, value_name = "N")]
    pub die_after_decision: Option<u64>,
}

pub type Resources = BTreeMap<ResourceName, Arc<dyn Participant>>;

impl CoordinatorSettings {
    pub fn resources(&self) -> Resources {
        parse_resources(&self.resources)
    }
}

/// Checked here rather than by clap, whose messages would repeat a URL and any password in it.
pub fn parse_resources(arguments: &[String]) -> Resources {
    let mut resources = Resources::new();
    for resource in arguments.iter().filter(|it| !it.is_empty()) {
        let named = resource.split_once('=').and_then(|(name, url)| Some((name.parse::<ResourceName>().ok()?, url)));
        let (name, url) = named.filter(|(_, url)| url.contains("://")).unwrap_or_else(|| {
            misuse("--resource takes NAME=URL, with a name of 1 to 64 letters, digits, `_` and `-`, and no space")
        });
        let participant =
            unanim_coordinator::connect(&name, url).unwrap_or_else(|error| misuse(error.at(&name).message()));
        if resources.insert(name.clone(), participant).is_some() {
            misuse(&format!("there are two resources named {name}"));
        }
    }
    resources
}

#[derive(clap::Args)]
pub struct Doctor {
    /// A database to check, as NAME=URL. With none, the coordinator checks its own
    #[arg(long = "resource", env = "UNANIM_RESOURCE", hide_env_values = true)]
    #[arg(value_name = "NAME=URL", value_delimiter = ' ')]
    pub resources: Vec<String>,
    #[command(flatten)]
    pub status: Status,
}

#[derive(clap::Args)]
pub struct Sql {
    /// The coordinator
    #[arg(long, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_address)]
    pub addr: String,
    /// A node to open a session on, in place of a coordinator
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub node: Option<String>,
    /// Print one line of JSON for each statement
    #[arg(long)]
    pub json: bool,
    /// Run these statements, and stop at the first error
    #[arg(short, long, value_name = "SQL", conflicts_with = "file", allow_hyphen_values = true)]
    pub command: Option<String>,
    /// Run the statements in this file, and stop at the first error
    #[arg(short, long)]
    pub file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Status {
    /// The coordinator
    #[arg(long, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_address)]
    pub addr: String,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Tx {
    #[command(subcommand)]
    pub action: TxAction,
    /// The coordinator
    #[arg(long, global = true, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_address)]
    pub addr: String,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum TxAction {
    /// List the transactions that are open, committing, in doubt or mixed
    List {
        /// List a node's prepared and forced branches instead, without a coordinator
        #[arg(long, value_name = "ADDR", value_parser = parse_address)]
        node: Option<String>,
    },
    /// Show a transaction's outcome, and its branches if it is not over
    Show {
        #[arg(value_parser = parse_id)]
        id: TransactionId,
    },
    /// Say what became of a transaction: active, committed, rolled_back, mixed or unknown
    Outcome {
        #[arg(value_parser = parse_id, required_unless_present = "key")]
        id: Option<TransactionId>,
        /// Its idempotency key, in place of its id
        #[arg(long, conflicts_with = "id")]
        key: Option<String>,
    },
    /// Roll back a transaction whose commit has not been asked for
    Rollback {
        #[arg(value_parser = parse_id)]
        id: TransactionId,
    },
    /// Force a prepared branch on a node whose coordinator is gone. A wrong guess makes the outcome mixed
    #[command(group = clap::ArgGroup::new("way").required(true))]
    Resolve {
        /// The transaction's id, or the branch's XID, as `tx list --node` shows them
        id: String,
        /// The node
        #[arg(long, value_name = "ADDR", value_parser = parse_address)]
        node: String,
        /// Commit the branch
        #[arg(long, group = "way")]
        commit: bool,
        /// Roll the branch back
        #[arg(long, group = "way")]
        rollback: bool,
    },
    /// Clear a mixed transaction, once its data has been put right
    Forget {
        /// The transaction's id. With --node, the branch's XID will do too
        id: String,
        /// Have only this node forget its forced branch, if the coordinator is gone for good and so need not hear of it
        #[arg(long, value_name = "ADDR", value_parser = parse_address)]
        node: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Bench {
    /// The coordinator
    #[arg(long, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_address)]
    pub addr: String,
    /// The resource that each transfer takes 1 from
    #[arg(long, value_name = "NAME")]
    pub from: String,
    /// The resource that each transfer adds 1 to
    #[arg(long, value_name = "NAME")]
    pub to: String,
    /// How many accounts each resource has
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(i32).range(1..))]
    pub accounts: i32,
    /// The percentage of transfers that use the first account on both resources, and so wait for each other
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=100))]
    pub hot: u8,
    /// How many transfers run at once
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..))]
    pub clients: u16,
    /// How long to run
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    pub seconds: u16,
    /// How a transfer is sent
    #[arg(long, default_value = "interactive")]
    pub mode: Mode,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Mode {
    /// Each statement waits for the answer to the one before
    Interactive,
    /// The whole transaction is one request
    Batch,
}

impl Args {
    /// Like `parse`, but a complaint does not repeat a misplaced URL, which may hold a password.
    pub fn read() -> Self {
        Self::try_parse().unwrap_or_else(|error| {
            let has_login = |text: &str| text.contains("://") && (text.contains('@') || text.contains("password="));
            if error.use_stderr() && has_login(&error.to_string()) {
                misuse("a database's URL goes after --resource NAME=");
            }
            error.exit()
        })
    }
}

/// Exits with status 2, as clap does.
pub fn misuse(message: &str) -> ! {
    Args::command().error(ErrorKind::ValueValidation, message).exit()
}

fn parse_address(address: &str) -> Result<String, String> {
    GrpcConnector::new(address).map(|_| address.to_owned()).map_err(|error| error.message().to_owned())
}

pub fn parse_id(id: &str) -> Result<TransactionId, String> {
    id.parse().map_err(|error: unanim_proto::Error| error.message().to_owned())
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
