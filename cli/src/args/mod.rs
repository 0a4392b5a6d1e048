//! The command line.

mod config;
mod security;
mod server;

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use unanim_coordinator::TransactionId;
use unanim_rpc::GrpcConnector;

pub use self::security::{Login, Remote, read_tokens};
pub use self::server::*;

const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";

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
    /// Copy the decision log and all nodes, or one node, while they run
    Backup(Backup),
    /// Make data folders from a backup, and roll them forward through an archive
    Restore(Restore),
    /// Go on with a resource, or a decision log, that was replaced or restored to an older state
    Accept(Accept),
    /// Read all of a stopped server's folder, a backup or an archive, and name any damage
    Check(Check),
    /// Print the records of a log
    Log(Log),
    /// Tell a decision log that it is an older copy, and so may lack decisions
    MarkRestored(MarkRestored),
    /// Move a stopped coordinator's decision log into etcd, for several coordinators to share
    MoveLog(MoveLog),
    /// Put a new random token in each file that does not exist yet
    Token(Token),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
pub struct Backup {
    /// A new or empty folder, on this machine
    pub folder: PathBuf,
    /// Copy this node alone, without a coordinator
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub node: Option<String>,
    #[command(flatten)]
    pub target: Status,
}

#[derive(clap::Args)]
pub struct Restore {
    /// The folder that `unanim backup` made
    pub backup: PathBuf,
    /// The new or empty data folder. For a whole backup it is the coordinator's, and each node gets one within it
    #[arg(long)]
    pub dir: PathBuf,
    /// Restore this node alone
    #[arg(long, value_name = "NAME", conflicts_with = "coordinator")]
    pub node: Option<String>,
    /// Restore the decision log alone
    #[arg(long)]
    pub coordinator: bool,
    /// Roll forward through the folder that the server had as --archive
    #[arg(long, value_name = "DIR")]
    pub archive: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Accept {
    /// The resource
    #[arg(required_unless_present = "decision_log", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub resource: Option<String>,
    /// The decision log, in place of a resource
    #[arg(long, conflicts_with = "resource")]
    pub decision_log: bool,
    #[command(flatten)]
    pub target: Status,
}

#[derive(clap::Args)]
pub struct Check {
    /// The folder. Those of servers within it are checked too
    pub folder: PathBuf,
    /// Print a line of JSON for each
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Log {
    /// One server's data folder, archive or part of a backup
    pub folder: PathBuf,
    /// Start at this record
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub from: u64,
    /// Print only the records that name this transaction
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    pub transaction: Option<TransactionId>,
    /// Print a line of JSON for each
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct MarkRestored {
    /// The coordinator's data folder
    #[arg(long, env = "UNANIM_DIR", required_unless_present = "decision_log")]
    pub dir: Option<PathBuf>,
    /// Or a log in etcd, which has been restored from a snapshot
    #[arg(long, env = "UNANIM_DECISION_LOG", hide_env_values = true, value_name = "URL")]
    pub decision_log: Option<String>,
}

#[derive(clap::Args)]
pub struct MoveLog {
    /// The folder of a stopped coordinator. No coordinator opens it afterwards
    #[arg(long)]
    pub dir: PathBuf,
    /// Where to, as etcd://HOST:PORT[,HOST:PORT]/PREFIX
    #[arg(long, env = "UNANIM_DECISION_LOG", hide_env_values = true, value_name = "URL")]
    pub decision_log: String,
}

#[derive(clap::Args)]
pub struct Token {
    /// Only their owner can read the new ones
    #[arg(required = true)]
    pub files: Vec<PathBuf>,
    /// Print each file's token
    #[arg(long)]
    pub show: bool,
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
    #[arg(long, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_addresses)]
    pub addr: String,
    /// A node to open a session on, in place of a coordinator
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub node: Option<String>,
    /// Print one line of JSON for each statement
    #[arg(long)]
    pub json: bool,
    /// Print rows as CSV, and all else to standard error
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
    /// Say how long each statement took
    #[arg(long)]
    pub timing: bool,
    /// Run these statements, and stop at the first error
    #[arg(short, long, value_name = "SQL", conflicts_with = "file", allow_hyphen_values = true)]
    pub command: Option<String>,
    /// Run the statements in this file, and stop at the first error
    #[arg(short, long)]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub login: Login,
}

#[derive(clap::Args)]
pub struct Status {
    /// The coordinator
    #[arg(long, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_addresses)]
    pub addr: String,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub login: Login,
}

#[derive(clap::Args)]
pub struct Tx {
    #[command(subcommand)]
    pub action: TxAction,
    /// The coordinator
    #[arg(long, global = true, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_addresses)]
    pub addr: String,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub login: Login,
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
    /// Force a prepared branch whose decision is out of reach. A wrong guess splits the transaction
    #[command(group = clap::ArgGroup::new("way").required(true), group = clap::ArgGroup::new("place").required(true))]
    Resolve {
        /// The transaction's id, or the branch's XID, as `tx list` or `status` shows them
        id: String,
        /// Go straight to this node, since its coordinator is gone
        #[arg(long, value_name = "ADDR", value_parser = parse_address, group = "place")]
        node: Option<String>,
        /// Go through the coordinator to this resource, since the decision log was lost or restored
        #[arg(long, value_name = "NAME", group = "place")]
        resource: Option<String>,
        /// Commit the branch
        #[arg(long, group = "way")]
        commit: bool,
        /// Roll the branch back
        #[arg(long, group = "way")]
        rollback: bool,
    },
    /// Stop delivering a commit to a resource that has lost its branch for good. The outcome becomes mixed
    Abandon {
        #[arg(value_parser = parse_id)]
        id: TransactionId,
        /// The resource
        #[arg(long, value_name = "NAME")]
        resource: String,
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
    #[arg(long, env = "UNANIM_ADDR", default_value = DEFAULT_ADDRESS, value_parser = parse_addresses)]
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
    #[command(flatten)]
    pub login: Login,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Mode {
    /// Each statement waits for the answer to the one before
    Interactive,
    /// The whole transaction is one request
    Batch,
}

impl Args {
    /// Like `parse`, but it reads a server's --config, and a complaint does not repeat a misplaced URL, which may hold a password.
    pub fn read() -> Self {
        config::parse().unwrap_or_else(|error| {
            let has_login = |text: &str| text.contains("://") && (text.contains('@') || text.contains("password="));
            if error.use_stderr() && has_login(&error.to_string()) {
                misuse("a database's URL goes after --resource NAME=, and etcd's after --decision-log");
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

fn parse_addresses(addresses: &str) -> Result<String, String> {
    addresses.split(',').try_for_each(|it| parse_address(it.trim()).map(drop)).map(|()| addresses.to_owned())
}

pub fn parse_id(id: &str) -> Result<TransactionId, String> {
    id.parse().map_err(|error: unanim_proto::Error| error.message().to_owned())
}
