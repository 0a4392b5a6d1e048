//! `unanim bench`: transfers between two resources. One that fails is counted, and not tried again.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, sleep_until};
use unanim_client::{Client, Error, Outcome, Resource, TransactionOptions};
use unanim_proto::v1;
use unanim_rpc::CoordinatorApi;

use crate::args::{Bench, Mode, Remote, misuse};
use crate::text::{complain, say};

const OPENING_BALANCE: i64 = 1_000;
const LOAD_AT_ONCE: usize = 1_000;
const ROUND_TRIPS: usize = 101;

/// After a failure, so that the clients do not spin while a server is down or full.
const PAUSE_MS: Range<u64> = 50..500;

struct Tally {
    /// Of the transfers that committed, in microseconds.
    latencies: Histogram<u64>,
    failed: u64,
    /// Those among the failed that may have committed.
    unknown: u64,
    first_failure: Option<Error>,
}

pub async fn run(args: Bench) -> Result<()> {
    if args.from == args.to {
        misuse("--from and --to must name different resources");
    }
    let (remote, args) = (args.login.at(&args.addr)?, Arc::new(args));
    let client = remote.client().await?;
    complain(format_args!("loading {} accounts on each resource", args.accounts));
    tokio::try_join!(load(client.on(&args.from), args.accounts), load(client.on(&args.to), args.accounts))?;

    let round_trip = round_trip_ms(&remote).await?;
    complain(format_args!("an empty call to the coordinator takes {round_trip:.3} ms"));
    complain(format_args!("running {} clients for {} s", args.clients, args.seconds));
    let tally =
        Arc::new(Mutex::new(Tally { latencies: Histogram::new(3)?, failed: 0, unknown: 0, first_failure: None }));
    let began = Instant::now();
    let until = began + Duration::from_secs(args.seconds.into());
    let clients = (0..args.clients).map(|_| transfer_until(client.clone(), args.clone(), until, tally.clone()));
    tokio::select! {
        _ = JoinSet::from_iter(clients).join_all() => {}
        () = show_progress(&tally) => {}
    }
    let seconds = began.elapsed().as_secs_f64();

    let (committed, unknown) = {
        let tally = tally.lock();
        tally.first_failure.iter().for_each(|error| complain(format_args!("the first failure was: {error}")));
        (tally.latencies.len(), tally.unknown)
    };
    audit(&client, &args, committed, unknown).await?;
    report(&tally.lock(), seconds, round_trip, args.json)
}

/// The median, to judge the latencies by.
async fn round_trip_ms(remote: &Remote) -> Result<f64> {
    let link = remote.links::<CoordinatorApi>()?.connection().await?;
    let timing = tokio::spawn(async move {
        let mut times = [Duration::ZERO; ROUND_TRIPS];
        for time in &mut times {
            let began = Instant::now();
            link.call(v1::ReserveRequest {}).await?;
            *time = began.elapsed();
        }
        times.sort_unstable();
        Ok::<_, Error>(times[ROUND_TRIPS / 2].as_secs_f64() * 1e3)
    });
    Ok(timing.await??)
}

async fn show_progress(tally: &Mutex<Tally>) {
    let (mut ticks, mut before) = (interval(Duration::from_secs(1)), 0);
    ticks.tick().await;
    for second in 1.. {
        ticks.tick().await;
        let (committed, failed) = {
            let tally = tally.lock();
            (tally.latencies.len(), tally.failed)
        };
        complain(format_args!("{second:>4} s: {:>6} a second, {failed} failed so far", committed - before));
        before = committed;
    }
}

fn report(Tally { latencies, failed, .. }: &Tally, seconds: f64, round_trip: f64, as_json: bool) -> Result<()> {
    let (committed, tps) = (latencies.len(), latencies.len() as f64 / seconds);
    let [p50, p90, p99, max] = [0.5, 0.9, 0.99, 1.0].map(|it| latencies.value_at_quantile(it) as f64 / 1e3);
    if as_json {
        say(json!({
            "committed": committed,
            "failed": failed,
            "seconds": seconds,
            "tps": tps,
            "p50_ms": p50,
            "p90_ms": p90,
            "p99_ms": p99,
            "max_ms": max,
            "round_trip_ms": round_trip,
        }))?;
    } else {
        say(format_args!("{committed} transfers committed and {failed} failed in {seconds:.1} s; the balances agree"))?;
        say(format_args!("{tps:.0} a second; latency in ms: p50 {p50:.2}, p90 {p90:.2}, p99 {p99:.2}, max {max:.2}"))?;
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
    let accounts = if fastrand::u8(..100) < args.hot { 1 } else { args.accounts };
    let [take, add] = [-1, 1].map(|amount| (amount, fastrand::i32(1..=accounts)));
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

async fn transfer_until(client: Client, args: Arc<Bench>, until: Instant, tally: Arc<Mutex<Tally>>) {
    while let began = Instant::now()
        && began < until
    {
        let Err(error) = transfer(&client, &args).await else {
            tally.lock().latencies += began.elapsed().as_micros() as u64;
            continue;
        };
        {
            let mut tally = tally.lock();
            tally.failed += 1;
            tally.unknown += u64::from(error.outcome() == Some(Outcome::Unknown));
            tally.first_failure.get_or_insert(error);
        }
        sleep_until(until.min(Instant::now() + Duration::from_millis(fastrand::u64(PAUSE_MS)))).await;
    }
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
