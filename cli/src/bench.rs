//! `unanim bench`: transfers between two resources. One that fails is counted, and not tried again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::task::JoinSet;
use unanim_client::{Client, Error, Outcome, Resource, TransactionOptions};

use crate::args::{Bench, Mode, misuse};
use crate::text::{complain, say};

const OPENING_BALANCE: i64 = 1_000;
const LOAD_AT_ONCE: usize = 1_000;

#[derive(Default)]
struct Tally {
    /// Of the transfers that committed.
    latencies: Vec<Duration>,
    failed: u64,
    unknown: u64,
}

pub async fn run(args: Bench) -> Result<()> {
    if args.from == args.to {
        misuse("--from and --to must name different resources");
    }
    let (client, args) = (Client::connect(&args.addr).await?, Arc::new(args));
    complain(format_args!("loading {} accounts on each resource", args.accounts));
    tokio::try_join!(load(client.on(&args.from), args.accounts), load(client.on(&args.to), args.accounts))?;

    complain(format_args!("running {} clients for {} s", args.clients, args.seconds));
    let began = Instant::now();
    let until = began + Duration::from_secs(args.seconds.into());
    let clients: JoinSet<_> = (0..args.clients).map(|_| transfer_until(client.clone(), args.clone(), until)).collect();
    let tallies = clients.join_all().await;
    let seconds = began.elapsed().as_secs_f64();

    let mut latencies: Vec<_> = tallies.iter().flat_map(|tally| &tally.latencies).collect();
    latencies.sort_unstable();
    let (failed, unknown) =
        tallies.iter().fold((0, 0), |(failed, unknown), it| (failed + it.failed, unknown + it.unknown));
    let committed = latencies.len() as u64;
    audit(&client, &args, committed, unknown).await?;

    let percentile =
        |percent: usize| latencies.get(latencies.len() * percent / 100).map_or(0.0, |it| it.as_secs_f64() * 1e3);
    let (tps, p50, p99) = (committed as f64 / seconds, percentile(50), percentile(99));
    if args.json {
        say(json!({
            "committed": committed,
            "failed": failed,
            "seconds": seconds,
            "tps": tps,
            "p50_ms": p50,
            "p99_ms": p99,
        }))?;
    } else {
        say(format_args!("{committed} transfers committed and {failed} failed in {seconds:.1} s; the balances agree"))?;
        say(format_args!("{tps:.0} a second, median {p50:.2} ms, 99th percentile {p99:.2} ms"))?;
    }
    Ok(())
}

async fn load(resource: Resource<'_>, accounts: i32) -> Result<(), Error> {
    resource.execute("DROP TABLE IF EXISTS bench_accounts", ()).await?;
    resource.execute("CREATE TABLE bench_accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)", ()).await?;
    for first in (1..=accounts).step_by(LOAD_AT_ONCE) {
        let rows: Vec<_> =
            (first..=accounts).take(LOAD_AT_ONCE).map(|id| format!("({id}, {OPENING_BALANCE})")).collect();
        resource.execute(&format!("INSERT INTO bench_accounts VALUES {}", rows.join(", ")), ()).await?;
    }
    Ok(())
}

async fn transfer(client: &Client, args: &Bench) -> Result<(), Error> {
    const ADD: &str = "UPDATE bench_accounts SET balance = balance + $1 WHERE id = $2";
    let options = TransactionOptions::default().attempts(1);
    let [take, add] = [-1, 1].map(|amount| (amount, fastrand::i32(1..=args.accounts)));
    match args.mode {
        Mode::Interactive => {
            let transfer = client.transact_with(options, async |tx| {
                tx.on(&args.from).execute(ADD, take).await?;
                tx.on(&args.to).execute(ADD, add).await
            });
            transfer.await.map(drop)
        }
        Mode::Batch => {
            let batch = client.batch().options(options);
            batch.expect_rows(1, &args.from, ADD, take).expect_rows(1, &args.to, ADD, add).commit().await.map(drop)
        }
    }
}

async fn transfer_until(client: Client, args: Arc<Bench>, until: Instant) -> Tally {
    let mut tally = Tally::default();
    while Instant::now() < until {
        let began = Instant::now();
        match transfer(&client, &args).await {
            Ok(()) => tally.latencies.push(began.elapsed()),
            Err(error) => {
                tally.failed += 1;
                tally.unknown += u64::from(error.outcome() == Some(Outcome::Unknown));
            }
        }
    }
    tally
}

async fn audit(client: &Client, args: &Bench, committed: u64, unknown: u64) -> Result<()> {
    let opening = OPENING_BALANCE * i64::from(args.accounts);
    let total =
        async |name| client.on(name).query_one("SELECT sum(balance) FROM bench_accounts", ()).await?.get::<i64>(0);
    let (taken, added) = (opening - total(&args.from).await?, total(&args.to).await? - opening);
    let agrees =
        taken == added && u64::try_from(added).is_ok_and(|moved| (committed..=committed + unknown).contains(&moved));
    ensure!(
        agrees,
        "the audit failed: {committed} committed and {unknown} unknown, but {taken} taken and {added} added"
    );
    Ok(())
}
