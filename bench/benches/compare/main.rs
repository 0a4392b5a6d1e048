//! Runs unanim and its peers in turn, and writes the table and the plot of `docs/performance.md`. See `bench/run`.

#[path = "../common/mod.rs"]
mod common;
mod peers;
mod plot;

use std::fmt::Write;
use std::path::Path;
use std::process::Stdio;

use common::{Figures, Load, median};
use peers::{Bitronix, pgbench, postgres_with_accounts, sync_ms};
use unanim_tests::{Bed, Server};

const ROUNDS: u32 = 3;
const SECONDS: u32 = 10;
const JVM_WARM_UP_SECONDS: u32 = 45;

/// In the page, the table stands between two of these.
const MARKER: &str = "<!-- written by bench/run -->\n";

/// What is measured, against what, the unit, and the target for their ratio.
const ROWS: [[&str; 4]; 8] = [
    ["`batch`, two nodes", "pipelined, one PostgreSQL", "/s", "≥ 2.5"],
    ["`interactive`, two nodes", "interactive, one PostgreSQL", "/s", "≥ 2"],
    ["`interactive`, two PostgreSQL, 16 clients", "Bitronix, the same two", "/s", "≥ 1.3"],
    ["median of `batch`, one client", "two round trips and two syncs", " ms", "≤ 1.5"],
    ["`batch`, 1,000 clients", "64 clients", "/s", "≥ 0.8"],
    ["`batch`, 1,000,000 accounts", "100,000 accounts", "/s", "≥ 0.7"],
    ["p99 of `batch`", "its median", " ms", "≤ 5"],
    ["`batch`, all on one row", "random rows", "/s", "none"],
];

fn ours(coordinator: &Server, flags: &str) -> Figures {
    let figures = Load::start(&coordinator.address, flags, SECONDS, Stdio::piped()).finish();
    eprintln!("{flags}: {figures}");
    assert_eq!(figures.get("failed"), 0.0);
    figures
}

/// The trials are also the peer's warm-up.
fn best_client_count(peer: &str, counts: &[u32], mut run: impl FnMut(u32, u32) -> f64) -> u32 {
    let rates: Vec<_> = counts.iter().map(|&clients| (run(clients, 4), clients)).collect();
    eprintln!("{peer}, as (transfers a second, clients): {rates:.0?}");
    rates.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1
}

fn main() {
    let (bed, servers) = (Bed::default(), [(); 2].map(|()| postgres_with_accounts()));
    let nodes = bed.cluster(&[], &[]);
    let mut over_postgres = bed.server("coordinator", "over-postgres", &[]);
    let resources = ["east", "west"].iter().zip(&servers).map(|(name, it)| format!("--resource={name}={}", it.url()));
    over_postgres.command.extend(resources);
    over_postgres.start();

    let local = |script, clients, seconds| pgbench(&servers[0], script, clients, seconds);
    let [pipelined, interactive] = ["pipelined", "interactive"]
        .map(|script| best_client_count(script, &[8, 16, 32, 64], |clients, seconds| local(script, clients, seconds)));
    let mut bitronix = Bitronix::start(&servers, &bed.path(""));
    bitronix.run(16, JVM_WARM_UP_SECONDS);
    let threads = best_client_count("Bitronix", &[8, 16, 32], |clients, seconds| bitronix.run(clients, seconds));

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let rate = |flags| ours(&nodes.coordinator, flags).get("tps");
        let lone = ours(&nodes.coordinator, "--mode batch --clients 1");
        let floor = 2.0 * (lone.get("round_trip_ms") + sync_ms(&bed.path("sync")));
        let (many, busy) = (rate("--mode batch --clients 1000"), ours(&nodes.coordinator, "--mode batch"));
        let round = [
            [busy.get("tps"), local("pipelined", pipelined, SECONDS)],
            [rate("--mode interactive"), local("interactive", interactive, SECONDS)],
            [ours(&over_postgres, "--clients 16").get("tps"), bitronix.run(threads, SECONDS)],
            [lone.get("p50_ms"), floor],
            [many, busy.get("tps")],
            [rate("--mode batch --accounts 1000000"), busy.get("tps")],
            [busy.get("p99_ms"), busy.get("p50_ms")],
            [rate("--mode batch --hot 100"), busy.get("tps")],
        ];
        eprintln!("{round:.2?}");
        rounds.push(round);
    }
    write_docs(&rounds, [pipelined, interactive, threads]);
}

fn write_docs(rounds: &[[[f64; 2]; ROWS.len()]], [pipelined, interactive, threads]: [u32; 3]) {
    let medians = |row: usize| [0, 1].map(|side| median(rounds.iter().map(|round| round[row][side])));
    let mut table =
        "\n| Measure | | Against | | Ratio in each round | Target |\n|---|---|---|---|---|---|\n".to_owned();
    for (row, [measure, against, unit, target]) in ROWS.into_iter().enumerate() {
        let [first, second] = medians(row).map(|it| format!("{it:.*}{unit}", if unit == "/s" { 0 } else { 2 }));
        let ratios: Vec<_> = rounds.iter().map(|round| format!("{:.2}", round[row][0] / round[row][1])).collect();
        writeln!(table, "| {measure} | {first} | {against} | {second} | {} | {target} |", ratios.join(", ")).unwrap();
    }
    writeln!(table, "\nPostgreSQL did best with {pipelined} and {interactive} clients, and Bitronix with {threads}.\n")
        .unwrap();
    println!("{table}");

    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
    let page = std::fs::read_to_string(docs.join("performance.md")).unwrap();
    let [before, _, after] = page.split(MARKER).collect::<Vec<_>>()[..] else { panic!("the page needs two {MARKER}") };
    std::fs::write(docs.join("performance.md"), [before, &table, after].join(MARKER)).unwrap();

    let labels = [
        ["unanim, two nodes, batch", "one PostgreSQL, pipelined"],
        ["unanim, two nodes, interactive", "one PostgreSQL, interactive"],
        ["unanim, two PostgreSQL servers", "Bitronix, two PostgreSQL servers"],
    ];
    let pairs = [0, 1, 2].map(|row| [0, 1].map(|side| (labels[row][side], medians(row)[side])));
    plot::draw(&docs.join("performance.svg"), &pairs).unwrap();
}
