//! `unanim demo`: a commit, a rollback and a crash, on real processes. What it reports, it has read from them.

mod dying_log;
mod process;

use std::future::pending;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use unanim_client::{Client, Error, Outcome, Protocol, TransactionOptions, Value};
use unanim_proto::v1;

pub use self::dying_log::DyingLog;
use self::process::{Process, eventually};
use crate::args::Remote;
use crate::shell::{Printer, SessionShell};
use crate::signals;
use crate::text::say;

const NODES: [&str; 2] = ["east", "west"];
const ADD: &str = "UPDATE accounts SET balance = balance + $1 WHERE id = 1";

pub async fn run() -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("unanim-demo-").tempdir()?;
    tokio::select! {
        result = play(scratch.path()) => result,
        () = signals::stop_requested()? => bail!("interrupted"),
    }
}

async fn play(scratch: &Path) -> Result<()> {
    say("1. Start two nodes and a coordinator")?;
    let (mut nodes, mut flags) = (Vec::new(), Vec::new());
    for name in NODES {
        let node = Process::start(scratch, "node", name, &[]).await?;
        say(format_args!("   {name}: process {} on {}", node.id(), node.address))?;
        flags.push(format!("--resource={name}=unanim://{}", node.address));
        nodes.push(node);
    }
    let doomed = [&flags[..], &["--die-after-decision=2".to_owned()]].concat();
    let (mut coordinator, client) = start_coordinator(scratch, &doomed).await?;
    for node in NODES.map(|name| client.on(name)) {
        node.execute("CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL CHECK (balance >= 0))", ())
            .await?;
        node.execute("INSERT INTO accounts VALUES (1, 100)", ()).await?;
    }
    let opening = show_balances(&client).await?;

    say("\n2. Move 30 from east to west")?;
    transfer(&client, 30).await??;
    let paid = show_balances(&client).await?;
    ensure!(paid == [opening[0] - 30, opening[1] + 30], "the transfer did not arrive");

    say("\n3. Move 500, which east does not have")?;
    ensure!(transfer(&client, 500).await?.is_err(), "the overdraft was not refused");
    ensure!(show_balances(&client).await? == paid, "the refused transfer left a trace");

    say("\n4. Move 20, and kill the coordinator between its decision and phase two")?;
    let outcome = transfer(&client, 20).await?.err().and_then(|error| error.outcome());
    ensure!(outcome == Some(Outcome::Unknown), "the client heard from a dead coordinator");
    say(format_args!("   coordinator: process {} ended by {}", coordinator.id(), coordinator.ended().await?))?;
    for (name, node) in NODES.iter().zip(&nodes) {
        show_in_doubt(name, node).await?;
    }

    say("\n5. Restart the coordinator, which reads its log and finishes the commit")?;
    let (coordinator, client) = start_coordinator(scratch, &flags).await?;
    let settled = eventually("recovery", async || {
        let status = Remote::open(&coordinator.address).call(v1::StatusRequest::default()).await?;
        Ok((status.committing == 0 && status.resources.iter().all(|it| it.reachable && it.in_doubt == 0))
            .then_some(status))
    });
    for resource in settled.await?.resources {
        say(format_args!("   {}: {} branches in doubt", resource.name, resource.in_doubt))?;
    }
    let closing = show_balances(&client).await?;
    ensure!(closing == [paid[0] - 20, paid[1] + 20], "the decided transfer did not arrive");
    Ok(say(format_args!(
        "\nThe total was {} at the start, and is {} now.",
        opening[0] + opening[1],
        closing[0] + closing[1]
    ))?)
}

async fn start_coordinator(scratch: &Path, flags: &[String]) -> Result<(Process, Client)> {
    let coordinator = Process::start(scratch, "coordinator", "coordinator", flags).await?;
    say(format_args!("   coordinator: process {} on {}", coordinator.id(), coordinator.address))?;
    let client = Client::connect(&coordinator.address).await?;
    Ok((coordinator, client))
}

/// Credits first, so that a refused debit has something to undo. The inner result is that of the commit.
async fn transfer(client: &Client, amount: i64) -> Result<Result<Protocol, Error>> {
    // A coordinator that dies here stays dead until the next step, so it is no use waiting for it.
    let transaction = client.begin_with(TransactionOptions::default().outcome_wait(Duration::ZERO)).await?;
    for (name, change) in [("west", amount), ("east", -amount)] {
        match transaction.on(name).execute(ADD, (change,)).await {
            Ok(rows) => say(format_args!("   {name}: {change:+} on {rows} row"))?,
            Err(error) => say(format_args!("   {error}"))?,
        }
    }
    let committed = transaction.commit().await;
    match &committed {
        Ok(protocol) => say(format_args!("   COMMIT: {} ({protocol})", Outcome::Committed))?,
        Err(error) => say(format_args!(
            "   COMMIT: {} (SQLSTATE {})",
            error.outcome().unwrap_or(Outcome::Unknown),
            error.sqlstate()
        ))?,
    }
    Ok(committed)
}

async fn show_balances(client: &Client) -> Result<[i64; 2]> {
    let read =
        async |name| client.on(name).query_one("SELECT balance FROM accounts WHERE id = 1", ()).await?.get::<i64>(0);
    let (east, west) = (read("east").await?, read("west").await?);
    say(format_args!("   balances: east {east}, west {west}, total {}", east + west))?;
    Ok([east, west])
}

/// Asks the node itself, since there is no coordinator to ask.
async fn show_in_doubt(name: &str, node: &Process) -> Result<()> {
    let mut session = SessionShell::connect(&Remote::open(&node.address)).await?;
    let mut printer = Printer::default();
    session.execute("XA RECOVER", &mut printer, pending()).await?;
    let rows = std::mem::take(&mut printer.rows);
    let [[.., Value::Text(xid)]] = &rows.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] else {
        bail!("{name} has {} prepared branches", rows.len());
    };
    let Err(locked) =
        session.execute("SELECT * FROM accounts WHERE id = 1 FOR UPDATE NOWAIT", &mut printer, pending()).await
    else {
        bail!("the prepared branch on {name} has lost its lock");
    };
    let tail = xid.get(xid.len().saturating_sub(16)..).unwrap_or(xid);
    Ok(say(format_args!(
        "   {name}: branch …{tail} is in doubt, and its row is locked (SQLSTATE {})",
        locked.sqlstate()
    ))?)
}
