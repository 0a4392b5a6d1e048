//! `demo`, `up`, `bench` and misuse of the command line.

use std::process::{Command, Output};

use serde_json::json;
use unanim_tests::{Bed, binary};

use crate::bank;

fn unanim(arguments: &[&str]) -> Output {
    Command::new(binary()).args(arguments).output().unwrap()
}

#[test]
fn the_demo_shows_a_crash_resolved_and_cleans_up() {
    let scratch = tempfile::tempdir().unwrap();
    let output =
        Command::new(binary()).arg("demo").env("TMPDIR", scratch.path()).env("UNANIM_LOG", "off").output().unwrap();
    let shown = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{shown}{}", String::from_utf8_lossy(&output.stderr));
    let mut rest = &shown[..];
    for step in [
        "committed (two_phase)",
        "23514",
        "east 70, west 130",
        "08007",
        "SIGKILL",
        "is in doubt",
        "east 50, west 150, total 200",
    ] {
        rest = rest.split_once(step).unwrap_or_else(|| panic!("no {step:?} in its place:\n{shown}")).1;
    }
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
fn up_runs_its_own_nodes_beside_others_and_finds_them_again() {
    let bed = Bed::default();
    let outside = bed.node("outside", &[]);
    let mut up =
        bed.server("up", "up", &[&format!("--resource=far=unanim://{}", outside.address), "--nodes=3"]).started();
    let mut shell = up.shell();
    for name in ["node3", "far"] {
        shell.run(&format!("@{name} CREATE TABLE t (id INT)"));
    }
    shell.run("BEGIN");
    shell.run("@node3 INSERT INTO t VALUES (1)");
    shell.run("@far INSERT INTO t VALUES (2)");
    assert_eq!(shell.run("COMMIT")["protocol"], "two_phase");

    up.command.pop();
    up.restart();
    assert_eq!(up.shell().rows("@node3 SELECT id FROM t"), json!([[1]]));
    assert_eq!(up.shell().rows("@far SELECT id FROM t"), json!([[2]]));
}

#[test]
fn bench_counts_every_transfer() {
    let bed = Bed::default();
    let cluster = bank(&bed);
    for mode in ["interactive", "batch"] {
        let flags = format!("bench --from east --to west --accounts 50 --clients 4 --seconds 1 --hot 50 --mode {mode}");
        let result = cluster.coordinator.ask(&flags.split(' ').collect::<Vec<_>>()).unwrap();
        let committed = result["committed"].as_i64().unwrap();
        assert!(committed > 0 && result["failed"] == 0, "{result}");
        assert_eq!(cluster.west.shell().rows("SELECT sum(balance) FROM bench_accounts"), json!([[50_000 + committed]]));
    }
}

#[test]
fn misuse_exits_with_2_and_names_the_cause_but_no_password() {
    let bed = Bed::default();
    let dir = bed.path("unused");
    for (arguments, cause) in [
        ("coordinator", "--resource"),
        ("coordinator --resource east", "NAME=URL"),
        ("coordinator --resource postgres://u:secret@127.0.0.1/d?a=b", "NAME=URL"),
        ("coordinator --resource a=oracle://u:secret@127.0.0.1/d", "oracle:// is not supported"),
        ("coordinator --resource a=postgres://u:1/secret@127.0.0.1/d", "%2F"),
        ("coordinator --resource a=postgres://u:secret@127.0.0.1/d?colour=red", "colour"),
        ("coordinator --resource a=postgres://u:secret@127.0.0.1/d?sslmode=yes", "verify-full"),
        ("coordinator --resource a=mysql://u:secret@127.0.0.1", "name a database"),
        ("coordinator --resource a=mysql://u:secret@127.0.0.1/d?pool_size=0", "pool_size"),
        ("coordinator --resource u:secret=b@127.0.0.1/d", "NAME=URL"),
        ("coordinator mysql://u:secret@127.0.0.1/d", "--resource NAME="),
        ("coordinator --resource a=unanim://u:secret@127.0.0.1:1", "unanim://HOST:PORT"),
        ("coordinator --resource a=unanim://127.0.0.1", "HOST:PORT"),
        ("coordinator --resource a;b=unanim://127.0.0.1:1", "1 to 64 letters"),
        ("coordinator --resource a=unanim://127.0.0.1:1 --resource a=unanim://127.0.0.1:2", "two resources"),
        ("up --resource node1=unanim://127.0.0.1:1", "node1"),
        ("node --memory 12", "--memory"),
        ("node --lock-timeout soon", "--lock-timeout"),
        ("node --recovery never", "combined"),
    ] {
        let place = ["--dir", dir.to_str().unwrap(), "--listen", "127.0.0.1:0"];
        let output = unanim(&arguments.split(' ').chain(place).collect::<Vec<_>>());
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && said.contains(cause) && !said.contains("secret"),
            "{arguments}: {said}"
        );
        assert!(!dir.exists());
    }
}

#[test]
fn an_absent_server_or_the_wrong_kind_exits_with_1() {
    let bed = Bed::default();
    let (absent, node) = (bed.server("node", "absent", &[]), bed.node("node", &[]));
    for (command, address, cause) in [
        ("status", &absent.address, "refused"),
        ("sql", &absent.address, "refused"),
        ("sql", &node.address, "another kind of server"),
    ] {
        let output = unanim(&[command, "--addr", address]);
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && said.contains(cause) && said.contains("08006"), "{said}");
    }
}
