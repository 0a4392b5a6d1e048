//! Watches the real processes' system calls, since kill -9 cannot tell a sync from a write.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use unanim_tests::{Bed, PATIENCE, Server, Shell, within};

use crate::{open_accounts, start_transfer};

struct Sync {
    file: String,
    during: Range<f64>,
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

fn traced(mut server: Server) -> Server {
    let output = server.dir.with_extension("trace");
    std::fs::create_dir(&output).unwrap();
    let output = output.join("thread");
    // With -D the server stays our child. With -ff each thread has a file, so no line is cut in two.
    let strace =
        ["strace", "-D", "-ff", "-ttt", "-T", "-y", "-e", "trace=fsync,fdatasync", "-o", output.to_str().unwrap()];
    server.command.splice(..0, strace.map(String::from));
    server.started()
}

/// Reads lines like `1700000000.000001 fdatasync(9</data/wal/1.log>) = 0 <0.000250>`.
fn syncs(server: &Server) -> Vec<Sync> {
    let parse = |line: &str| {
        let (began, call) = line.split_once(' ')?;
        let (file, result) = call.split_once('<')?.1.split_once(">)")?;
        let took = result.trim().strip_prefix("= 0 <")?.strip_suffix('>')?;
        let began: f64 = began.parse().ok()?;
        Some(Sync { file: file.to_owned(), during: began..began + took.parse::<f64>().ok()? })
    };
    let traces = std::fs::read_dir(server.dir.with_extension("trace")).unwrap();
    let text: String = traces.map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap()).collect();
    text.lines().filter_map(parse).collect()
}

/// When the first sync of the log that lies within `period` ended.
fn log_synced(server: &Server, period: Range<f64>) -> Option<f64> {
    let is_log = |sync: &Sync| Path::new(&sync.file).parent().is_some_and(|folder| folder.ends_with("wal"));
    let within = syncs(server)
        .into_iter()
        .filter(|it| is_log(it) && period.start <= it.during.start && it.during.end <= period.end);
    within.map(|sync| sync.during.end).min_by(f64::total_cmp)
}

/// Waits out the syncs that timers owe, so that none of them can pass for a commit's.
fn await_quiet(servers: &[&Server]) {
    within(PATIENCE, "the logs to go idle", || {
        let count = || servers.iter().map(|server| syncs(server).len()).sum::<usize>();
        let before = count();
        std::thread::sleep(Duration::from_millis(600));
        (count() == before).then_some(())
    });
}

fn timed_commit(shell: &mut Shell, protocol: &str) -> Range<f64> {
    let began = now();
    assert_eq!(shell.run("COMMIT")["protocol"], protocol);
    began..now()
}

#[test]
#[ignore = "needs strace, which tests/run installs"]
fn a_commit_is_synced_where_the_protocol_says_and_nowhere_else() {
    let bed = Bed::default();
    let [east, west] = ["east", "west"].map(|name| traced(bed.server("node", name, &[])));
    let coordinator = traced(bed.coordinator("coordinator", &[("east", &east.address), ("west", &west.address)], &[]));
    let all = [&east, &west, &coordinator];
    for server in all {
        for folder in [server.dir.clone(), server.dir.join("wal")] {
            let folder = folder.canonicalize().unwrap();
            assert!(syncs(server).iter().any(|sync| Path::new(&sync.file) == folder), "{folder:?} was never synced");
        }
    }
    open_accounts(&coordinator);
    let mut shell = coordinator.shell();

    for _ in 0..3 {
        start_transfer(&mut shell);
        await_quiet(&all);
        let commit = timed_commit(&mut shell, "two_phase");
        let votes = [&east, &west].map(|node| log_synced(node, commit.clone()).expect("each writer syncs its vote"));
        log_synced(&coordinator, votes[0].max(votes[1])..commit.end).expect("the decision is synced after both votes");
    }

    // Timers and ceilings cost a few syncs a second, however many commits there are.
    await_quiet(&all);
    let (began, before) = (now(), [&west, &coordinator].map(|server| syncs(server).len()));
    let mut commits = Vec::new();
    for _ in 0..200 {
        shell.run("BEGIN");
        shell.run("@west SELECT bal FROM acct WHERE id = 1");
        shell.run("@east UPDATE acct SET bal = bal + 1 WHERE id = 1");
        commits.push(timed_commit(&mut shell, "one_phase"));
    }
    let allowed = 6.0 * (now() - began + 1.0);
    for (server, before) in [&west, &coordinator].into_iter().zip(before) {
        let count = syncs(server).len() - before;
        assert!(count as f64 <= allowed, "the reader or the coordinator synced {count} times");
    }
    await_quiet(&all);
    commits
        .into_iter()
        .step_by(20)
        .for_each(|commit| assert!(log_synced(&east, commit).is_some(), "the lone writer syncs"));
}
