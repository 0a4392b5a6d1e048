//! Plays the files in `scenarios/` against real processes.
//!
//! ```text
//! == title                     starts a scenario on fresh servers
//! node [FLAGS] | FLAGS ...     one node, once for each set of flags; shells connect to it directly
//! cluster [NODE FLAGS]         a coordinator over the nodes `east` and `west`
//! A: SQL [=> EXPECTED]         shell A runs a statement; with nothing expected it must succeed
//! A: ... [=> EXPECTED]         the answer to A's statement that was blocked
//! close A                      kills shell A
//! crash                        kill -9 of every server and shell, then the servers start again
//! ```
//!
//! EXPECTED is `blocks`, `error [SQLSTATE [PART OF THE MESSAGE]]`, `affected N`, `protocol NAME`, `prints LINES`, or
//! rows. Lines and rows are JSON. An indented line continues the one above, and a block of SQL ends with `; /`.
//!
//! Lines before the first title run at the start of every scenario. A statement blocks if a node says that it waits
//! for a lock. A scenario with `{LEVEL}` in it runs once for each isolation level that can write.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{Bed, Cluster, PATIENCE, Server, Shell, within};

/// Those that can write.
pub const LEVELS: [&str; 4] = ["READ COMMITTED", "REPEATABLE READ", "SNAPSHOT", "SERIALIZABLE"];

pub fn play_file(text: &str) {
    let text = format!("\n{text}");
    let mut parts = text.split("\n== ").map(steps);
    let setup = parts.next().unwrap();
    let mut played = 0;
    for scenario in parts {
        let [title, servers, lines @ ..] = &scenario[..] else { panic!("a scenario needs a title and servers") };
        let (kind, variants) = servers.split_once(' ').unwrap_or((servers, ""));
        for flags in variants.split('|') {
            for level in if lines.iter().any(|line| line.contains("{LEVEL}")) { &LEVELS[..] } else { &[""] } {
                println!("== {title} {flags} {level}");
                let lines: Vec<_> = setup.iter().chain(lines).map(|line| line.replace("{LEVEL}", level)).collect();
                play(kind, &flags.split_whitespace().collect::<Vec<_>>(), &lines);
                played += 1;
            }
        }
    }
    assert!(played > 0, "the file has no scenario");
}

fn steps(text: &str) -> Vec<String> {
    let mut steps = Vec::<String>::new();
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match steps.last_mut().filter(|_| line.starts_with(' ')) {
            Some(step) => step.extend([if line.trim().starts_with("=>") { " " } else { "\n" }, line.trim()]),
            None => steps.push(line.trim().to_owned()),
        }
    }
    steps
}

fn play(kind: &str, flags: &[&str], lines: &[String]) {
    let bed = Bed::default();
    // The nodes, and last the server that shells talk to.
    let (mut servers, nodes) = if kind == "cluster" {
        let Cluster { coordinator, east, west } = bed.cluster(flags, &[]);
        (vec![east, west, coordinator], 2)
    } else {
        (vec![bed.node("node", flags)], 1)
    };
    let mut shells = BTreeMap::<&str, Shell>::new();
    for line in lines {
        println!("{line}");
        if line == "crash" {
            servers.iter_mut().for_each(Server::kill);
            shells.clear();
            servers.iter_mut().for_each(Server::start);
        } else if let Some(name) = line.strip_prefix("close ") {
            shells.remove(name).expect("the shell is open");
        } else {
            let (name, step) = line.split_once(": ").expect("a step starts with its shell");
            let (statement, expected) = step.split_once(" => ").unwrap_or((step, ""));
            let shell = shells.entry(name).or_insert_with(|| servers[servers.len() - 1].shell());
            if statement != "..." {
                shell.send(statement);
            }
            if expected != "blocks" {
                let reply = shell.reply();
                assert!(holds(expected, &reply), "{line}\n    got {reply}");
                continue;
            }
            settle(&servers[..nodes], &mut shells.values_mut().collect::<Vec<_>>());
            let shell = shells.get_mut(name).unwrap();
            assert!(shell.is_waiting(), "{line}\n    got {}", shell.reply());
        }
    }
}

/// Waits until every statement that has been sent is either answered or waiting for a lock.
pub fn settle(nodes: &[Server], shells: &mut [&mut Shell]) {
    let mut watchers: Vec<_> = nodes.iter().map(Server::shell).collect();
    within(PATIENCE, "the statements to finish or block", || {
        let mut unanswered = || shells.iter_mut().map(|shell| usize::from(shell.is_waiting())).sum::<usize>();
        let before = unanswered();
        (watchers.iter_mut().map(Shell::lock_waits).sum::<usize>() == before && unanswered() == before).then_some(())
    });
}

fn holds(expected: &str, reply: &Value) -> bool {
    match expected.split_once(' ').unwrap_or((expected, "")) {
        ("", _) => reply["ok"] == true,
        ("error", "") => reply["ok"] == false,
        ("error", which) => {
            let ((sqlstate, part), error) = (which.split_once(' ').unwrap_or((which, "")), &reply["error"]);
            error["sqlstate"] == sqlstate && error["message"].as_str().unwrap().contains(part)
        }
        ("prints", "[]") => reply["ok"] == true && reply["output"].is_null(),
        ("prints", lines) => reply["output"] == serde_json::from_str::<Value>(lines).unwrap(),
        ("affected", count) => reply["affected"] == count.parse::<u64>().unwrap(),
        ("protocol", name) => reply["protocol"] == name,
        _ => reply["rows"] == serde_json::from_str::<Value>(expected).unwrap(),
    }
}
