//! Starting and stopping, and what is refused on the way.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::json;
use unanim_tests::{Bed, Server};

use crate::{bank, free_balance, start_transfer};

fn first_segment(server: &Server) -> PathBuf {
    server.dir.join("wal/0000000000000001.log")
}

fn edit(path: &PathBuf, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let before = fs::read(path).unwrap();
    let mut bytes = before.clone();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
    before
}

#[test]
fn signals_stop_servers_cleanly_with_clients_connected() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let mut shell = cluster.coordinator.shell();
    start_transfer(&mut shell);
    shell.run("COMMIT");
    start_transfer(&mut shell);
    for (server, signal) in
        [(&mut cluster.east, Signal::INT), (&mut cluster.coordinator, Signal::TERM), (&mut cluster.west, Signal::TERM)]
    {
        server.signal(signal);
        assert!(server.wait().success(), "{}", server.log());
        server.start();
    }
    assert_eq!(shell.ask("COMMIT")["outcome"], "rolled_back");
    assert_eq!([free_balance(&cluster.east), free_balance(&cluster.west)], [Some(90), Some(110)]);
}

#[test]
fn a_port_or_a_folder_in_use_is_named() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let refusal = bed.server("node", "node", &[]).refusal();
    assert!(refusal.contains("in use") && refusal.contains(node.dir.to_str().unwrap()), "{refusal}");
    node.shell().run("SELECT 1");

    let (_listener, address) = bed.occupy_port();
    for mut server in [bed.server("node", "other", &[]), bed.server("up", "up", &[])] {
        server.command[5] = address.clone();
        let refusal = server.refusal();
        assert!(refusal.contains("in use") && refusal.contains(&address), "{refusal}");
    }
}

#[test]
fn a_folder_of_the_other_role_or_that_is_a_file_is_refused() {
    let bed = Bed::default();
    drop(bed.node("node", &[]));
    assert!(bed.coordinator("node", &[("a", "127.0.0.1:1")], &[]).refusal().contains("belongs to a node"));
    fs::write(bed.path("file"), "").unwrap();
    assert!(bed.server("node", "file", &[]).refusal().contains("cannot create data folder"));
}

#[test]
fn a_newer_format_or_a_damaged_log_is_refused_and_left_as_it_is() {
    let bed = Bed::default();
    let mut cluster = bank(&bed);
    let mut shell = cluster.coordinator.shell();
    for _ in 0..3 {
        start_transfer(&mut shell);
        shell.run("COMMIT");
    }
    for server in [&mut cluster.coordinator, &mut cluster.east] {
        server.kill();
        let (manifest, segment) = (server.dir.join("manifest"), first_segment(server));
        for (path, offset, complaint) in [
            (&manifest, 8, "format version 3"),
            (&segment, 8, "format version 3"),
            (&segment, 76, "damaged at offset 48"),
        ] {
            let before = edit(path, |bytes| bytes[offset] ^= 2);
            let refusal = server.refusal();
            assert!(refusal.contains(complaint) && refusal.contains(path.to_str().unwrap()), "{refusal}");
            edit(path, |bytes| bytes[offset] ^= 2);
            assert_eq!(fs::read(path).unwrap(), before);
        }
        edit(&segment, |bytes| bytes.extend(b"half of a group"));
        server.start();
        assert!(server.log().contains("torn tail"), "{}", server.log());
    }
    assert_eq!(shell.rows("@east SELECT bal FROM acct WHERE id = 1"), json!([[70]]));
}

/// A limit on file size fails a write half way, just as a full disk does.
#[test]
fn a_full_disk_gives_an_error_and_the_node_opens_whole() {
    for technique in ["combined", "immediate"] {
        let bed = Bed::default();
        let mut node = bed.server("node", "node", &["--recovery", technique]);
        let unlimited = node.command.clone();
        node.command.splice(..0, ["sh", "-c", "ulimit -f 4096 && exec \"$@\"", "sh"].map(String::from));
        node.start();
        let mut shell = node.shell();
        shell.run("CREATE TABLE t (id INT PRIMARY KEY, v TEXT)");
        let insert = |id| format!("INSERT INTO t VALUES ({id}, '{}')", "x".repeat(100_000));
        let (acknowledged, failure) =
            (0..100).map(|id| (id, shell.ask(&insert(id)))).find(|(_, reply)| reply["ok"] == false).unwrap();
        assert!(
            acknowledged > 0 && failure["error"]["message"].as_str().unwrap().contains("File too large"),
            "{failure}"
        );
        assert_eq!(node.wait().code(), Some(1));

        node.command = unlimited;
        node.start();
        let mut shell = node.shell();
        assert_eq!(shell.rows(&format!("SELECT count(*) FROM t WHERE id < {acknowledged}")), json!([[acknowledged]]));
        shell.run(&insert(1_000));
    }
}
