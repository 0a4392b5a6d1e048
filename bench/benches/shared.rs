//! Transfers with the decision log in etcd, in turn with the same over a local log. See `bench/run`.

mod common;

use std::process::Stdio;

use common::{Load, median};
use unanim_tests::{Bed, Etcd};

const ROUNDS: usize = 3;

fn main() {
    println!("| Members of etcd | Coordinators | Load | Transfers a second | Local log | Ratio in each round |");
    println!("|---|---|---|---|---|---|");
    for (members, count) in [(1, 1), (3, 2)] {
        let (bed, etcd) = (Bed::default(), Etcd::start(members, &[]));
        let (local, [east, west]) = (bed.cluster(&[], &[]), ["shared-east", "shared-west"].map(|it| bed.node(it, &[])));
        let resources =
            [("east", &east), ("west", &west)].map(|(name, it)| format!("--resource={name}=unanim://{}", it.address));
        let start =
            |number| bed.member(&format!("shared{number}"), &etcd.url(), &[&resources[0], &resources[1]]).started();
        let shared: Vec<_> = (0..count).map(start).collect();
        let addresses = shared.iter().map(|it| &*it.address).collect::<Vec<_>>().join(",");

        for mode in ["interactive", "batch"] {
            let rate = |address: &str| {
                let figures = Load::start(address, &format!("--mode {mode}"), 10, Stdio::piped()).finish();
                assert_eq!(figures.get("failed"), 0.0);
                figures.get("tps")
            };
            let rounds = [(); ROUNDS].map(|()| [rate(&addresses), rate(&local.coordinator.address)]);
            let [ours, theirs] = [0, 1].map(|side| median(rounds.map(|round| round[side])));
            let ratios = rounds.map(|[ours, theirs]| format!("{:.2}", ours / theirs)).join(", ");
            println!("| {members} | {count} | `{mode}` | {ours:.0} | {theirs:.0} | {ratios} |");
        }
        let status = etcd.run(&["endpoint", "status", "--write-out=json"]);
        eprintln!("{} keys of outcomes; {status}", etcd.keys("outcomes/").len());
    }
}
