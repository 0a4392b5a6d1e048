//! From a local log to etcd.

use unanim_client::Once;
use unanim_tests::runtime;

use crate::{Team, begin_transfer, connect, eventually, free_balances, open_accounts, outcome, unanim};

#[test]
#[ignore = "needs etcd"]
fn a_moved_log_keeps_its_outcomes_its_keys_and_its_branches_in_doubt() {
    let mut team = Team::over_nodes(1);
    let resources = [("east", &*team.nodes[0].address), ("west", &*team.nodes[1].address)];
    let mut local = team.bed.coordinator("local", &resources, &["--die-after-decision=202"]).started();
    open_accounts(&local);
    let once = |address: &str, key: String| {
        let client = connect(address);
        runtime().block_on(
            client.batch().execute("east", "UPDATE acct SET bal = bal + 1 WHERE id = 3", ()).commit_once(&key),
        )
    };
    let keyed: Vec<_> = (0..200).map(|number| once(&local.address, format!("key {number}")).unwrap()).collect();
    let (mut shell, committed) = begin_transfer(&local, 1);
    shell.run("COMMIT");
    let (_open, open) = begin_transfer(&local, 2);
    let (dir, url, identity) = (local.dir.display().to_string(), team.etcd.url(), local.status()["identity"].take());
    let move_to = |url: &str| unanim(&["move-log", "--dir", &dir, "--decision-log", url]);
    assert!(move_to(&url).1.contains("in use"));
    let (mut shell, in_doubt) = begin_transfer(&local, 1);
    shell.send("COMMIT");
    local.wait();

    team.first.command.push(format!("--dir={dir}"));
    assert!(team.first.refusal().contains("move-log"));
    team.etcd.run(&["put", "/taken/key", "value"]);
    assert!(move_to(&url.replace("/test", "/taken")).1.contains("in use"));
    let (status, said) = move_to(&url);
    assert!(status == Some(0) && said.contains("moved, with 202 outcomes"), "{said}");
    assert!(move_to(&url).1.contains("in etcd already"));
    assert!(move_to(&url.replace("/test", "/again")).1.contains("moved already"));
    assert!(local.refusal().contains("moved to etcd"));

    team.first.start();
    team.second.start();
    eventually("the branch in doubt", || free_balances(&team.second, 1) == Some([80, 120]));
    assert_eq!(
        [committed, in_doubt, open].map(|id| outcome(&team.second, &id)),
        ["committed", "committed", "rolled_back"]
    );
    for (number, first) in keyed.into_iter().enumerate().step_by(7) {
        let Once::Ran(first) = first else { panic!("{first:?}") };
        assert_eq!(once(&team.first.address, format!("key {number}")), Ok(Once::Repeated(first.id)));
    }
    begin_transfer(&team.first, 2).0.run("COMMIT");
    eventually("nothing to be pending", || team.etcd.keys("pending/").is_empty());
    let status = team.second.status();
    assert_eq!((&status["identity"], status["findings"].as_array().unwrap().len()), (&identity, 0));
    assert!(team.second.ask(&["backup", team.bed.path("backup").to_str().unwrap()]).unwrap_err().contains("--node"));
}
