//! Runs `unanim bench` against a coordinator and two nodes, each a process of its own, with default settings.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use unanim_tests::{Bed, Cluster, binary};

fn start_load(cluster: &Cluster, mode: &str, clients: u32, seconds: u32) -> Child {
    let flags = format!(
        "--addr {} --from east --to west --clients {clients} --seconds {seconds} --mode {mode} --json",
        cluster.coordinator.address
    );
    Command::new(binary())
        .arg("bench")
        .args(flags.split(' '))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

fn report(mode: &str, clients: u32, load: Child) {
    let output = load.wait_with_output().unwrap();
    assert!(output.status.success(), "the run or its audit failed");
    let result: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let [tps, p50, p99, failed] = ["tps", "p50_ms", "p99_ms", "failed"].map(|name| result[name].as_f64().unwrap());
    println!(
        "{mode:>11}, {clients:>2} clients: {tps:>6.0} transfers/s, p50 {p50:.2} ms, p99 {p99:.2} ms, {failed} failed"
    );
}

fn main() {
    for (mode, clients) in [("interactive", 1), ("interactive", 64), ("batch", 1), ("batch", 64)].repeat(3) {
        let bed = Bed::default();
        let cluster = bed.cluster(&[], &[]);
        report(mode, clients, start_load(&cluster, mode, clients, 10));
    }

    println!("\nsteady load, in MB: seconds, node memory, node log, coordinator memory, coordinator log");
    let bed = Bed::default();
    let mut cluster = bed.cluster(&[], &[]);
    let load = start_load(&cluster, "interactive", 64, 185);
    for seconds in (20..=180).step_by(20) {
        std::thread::sleep(Duration::from_secs(20));
        let [node, coordinator] =
            [&mut cluster.east, &mut cluster.coordinator].map(|it| (it.memory("VmRSS"), it.log_size()));
        println!("{seconds:>4} {:>6.0} {:>6.0} {:>6.0} {:>6.0}", node.0, node.1, coordinator.0, coordinator.1);
    }
    report("interactive", 64, load);
}
