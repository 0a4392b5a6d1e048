//! Ten minutes of load on a coordinator and two nodes, and then more clients than they admit. See `bench/run`.

mod common;

use std::fs::File;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use common::Load;
use unanim_tests::{Bed, Cluster};

const MINUTES: u32 = 10;

fn main() {
    let bed = Bed::default();
    let Cluster { mut coordinator, mut east, west: _west } = bed.cluster(&[], &[]);
    sleep(Duration::from_secs(2));
    println!("the idle coordinator has {:.0} MB", coordinator.memory("VmRSS"));

    let progress = bed.path("progress");
    let load = Load::start(&coordinator.address, "--mode batch", MINUTES * 60, File::create(&progress).unwrap().into());
    println!("minute, transfers a second, and in MB the coordinator's memory and log, and a node's");
    let mut seen = 0;
    for minute in 1..=MINUTES {
        sleep(Duration::from_secs(60));
        let lines = std::fs::read_to_string(&progress).unwrap();
        let rate = |line: &str| line.split_once(" s:")?.1.split_whitespace().next()?.parse::<f64>().ok();
        let rates: Vec<_> = lines.lines().filter_map(rate).skip(seen).collect();
        seen += rates.len();
        print!("{minute:>2} {:>6.0}", rates.iter().sum::<f64>() / rates.len() as f64);
        for server in [&mut coordinator, &mut east] {
            print!(" {:>4.0} {:>4.0}", server.memory("VmRSS"), server.log_size());
        }
        println!();
    }
    println!("in all: {}; the coordinator peaked at {:.0} MB", load.finish(), coordinator.memory("VmHWM"));
    let began = Instant::now();
    coordinator.restart();
    println!(
        "after kill -9 it listens again in {:.1?}, with a peak of {:.0} MB",
        began.elapsed(),
        coordinator.memory("VmHWM")
    );

    let figures = Load::start(&coordinator.address, "--mode batch --clients 15000", 10, Stdio::inherit()).finish();
    println!("15,000 clients: {figures}; the coordinator peaked at {:.0} MB", coordinator.memory("VmHWM"));
}
