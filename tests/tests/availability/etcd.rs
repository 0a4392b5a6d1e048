//! What we rely on in etcd itself: its transactions, its logins, its quota and its snapshots.

use std::process::Command;
use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::etcd::GrpcEtcd;
use unanim_coordinator::etcd::store::{Condition, Etcd as _, Operation, Reply, Span, Txn};
use unanim_proto::Error;
use unanim_tests::sim::EtcdModel;
use unanim_tests::{Bed, Etcd, runtime};

use crate::{Team, begin_transfer, connect, eventually, free_balances, outcome, redirect, unanim};

fn draw_list(rng: &mut Rng, lease: i64) -> Vec<Operation> {
    let (key, folder) = (format!("/{}/{}", rng.u8(..2), rng.u8(..3)), format!("/{}/", rng.u8(..2)));
    let write = match rng.u8(..5) {
        0 => Operation::Delete(Span::key(key)),
        1 => Operation::Delete(Span::folder(folder.clone())),
        _ => Operation::Put { key, value: vec![rng.u8(..2)], lease: if rng.bool() { lease } else { 0 } },
    };
    let read = Operation::Get { span: Span::folder(folder), limit: rng.usize(..3), keys_only: rng.bool() };
    [read.clone(), write, read].into_iter().filter(|_| rng.bool()).collect()
}

#[test]
#[ignore = "needs etcd"]
fn the_simulators_model_answers_as_etcd_does() {
    let server = Etcd::start(1, &[]);
    let (etcd, mut model, mut rng) =
        (GrpcEtcd::parse(&server.url()).unwrap().0, EtcdModel::default(), Rng::with_seed(1));
    // A new etcd is at revision 1.
    model.txn(Txn { then: vec![Operation::put("other".into(), Vec::new())], ..Default::default() }).unwrap();
    let shown = |reply: Result<Reply, Error>| format!("{:?}", reply.map_err(|error| error.sqlstate()));
    runtime().block_on(async {
        let (time, mut leases, mut revision) = (Duration::from_secs(600), (0, 0), 1);
        for _ in 0..600 {
            match rng.u8(..20) {
                0 => leases = (etcd.grant(time).await.unwrap(), model.grant(time)),
                1 => etcd.revoke(leases.0).await.map(|()| model.revoke(leases.1)).unwrap(),
                2 => assert_eq!(etcd.renew(leases.0).await.unwrap(), model.renew(leases.1)),
                3 => etcd.compact(rng.i64(1..=revision)).await.unwrap(),
                _ => {}
            }
            let seed = rng.u64(..);
            let draw = |lease| {
                let mut rng = Rng::with_seed(seed);
                let key = format!("/{}/{}", rng.u8(..2), rng.u8(..3));
                let conditions = [
                    Condition::Value(key.clone(), vec![rng.u8(..2)]),
                    Condition::Revision(key.clone(), if rng.bool() { 0 } else { revision }),
                    Condition::Exists(key),
                ];
                let when = conditions.into_iter().filter(|_| rng.u8(..3) == 0).collect();
                Txn { when, then: draw_list(&mut rng, lease), otherwise: draw_list(&mut rng, lease) }
            };
            let (txn, expected) = (draw(leases.0), model.txn(draw(leases.1)));
            revision = expected.as_ref().map_or(revision, |reply| reply.revision);
            assert_eq!(shown(etcd.txn(txn.clone()).await), shown(expected), "{txn:?}");
        }
    });
}

#[test]
#[ignore = "needs etcd"]
fn it_logs_in_over_mutual_tls_and_shows_no_password() {
    let bed = Bed::default();
    let path = |name: &str| bed.path(name).display().to_string();
    let host = unanim_tests::own_address().split(':').next().unwrap().to_owned();
    for name in ["ca", "member"] {
        let mut flags = format!("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O={name}");
        flags += &format!(" -keyout {name}.key -out {name}.pem");
        if name != "ca" {
            flags += &format!(
                " -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{host}"
            );
        }
        assert!(
            Command::new("openssl").args(flags.split(' ')).current_dir(bed.path("")).output().unwrap().status.success()
        );
    }
    let [ca, cert, key] = ["ca.pem", "member.pem", "member.key"].map(path);
    let flags = [format!("--cert-file={cert}"), format!("--key-file={key}"), format!("--trusted-ca-file={ca}")];
    let flags = [&flags[0], &flags[1], &flags[2], "--client-cert-auth", "--bcrypt-cost=4"];
    let mut etcd = Etcd::start_as(1, &flags, &["--cacert", &ca, "--cert", &cert, "--key", &key]);
    for command in [
        "user add root:root",
        "user grant-role root root",
        "role add log",
        "role grant-permission log --prefix readwrite /test/",
        "user add app:hunter2",
        "user grant-role app log",
        "auth enable",
    ] {
        etcd.run(&command.split(' ').collect::<Vec<_>>());
    }
    etcd.login.push("--user=root:root".into());

    let (east, west) = (bed.node("east", &[]), bed.node("west", &[]));
    let resources = [&east, &west]
        .map(|it| format!("--resource={}=unanim://{}", it.dir.file_name().unwrap().display(), it.address));
    let member = |login: &str, prefix: &str| {
        let url =
            format!("etcd://{login}@{}/{prefix}?sslrootcert={ca}&sslcert={cert}&sslkey={key}", etcd.members[0].address);
        bed.member("coordinator", &url, &[&resources[0], &resources[1]])
    };
    for (login, prefix, complaint) in
        [("app:hunter3", "test", "authentication failed"), ("app:hunter2", "other", "permission denied")]
    {
        let refusal = member(login, prefix).refusal();
        assert!(refusal.contains(complaint) && !refusal.contains("hunter"), "{refusal}");
    }
    let coordinator = member("app:hunter2", "test").started();
    crate::open_accounts(&coordinator);
    begin_transfer(&coordinator, 1).0.run("COMMIT");
    // Its token does not outlast this.
    etcd.kill(0);
    etcd.resume(0);
    etcd.leader();
    eventually("it to take transactions", || free_balances(&coordinator, 1).is_some());
    begin_transfer(&coordinator, 1).0.run("COMMIT");
    assert!(!coordinator.log().contains("hunter"));
}

#[test]
fn a_bad_url_is_refused_without_its_password() {
    for (url, listen, complaint) in [
        ("etcd://app:hunter2@127.0.0.1:1", "127.0.0.1:1", "/PREFIX"),
        ("redis://app:hunter2@127.0.0.1:1/log", "127.0.0.1:1", "etcd://"),
        ("etcd://app:hunter2@127.0.0.1:1/log?qouta=1GiB", "127.0.0.1:1", "qouta"),
        ("etcd://app:hunter2@127.0.0.1:1/log?sslmode=prefer", "127.0.0.1:1", "verify-full"),
        ("etcd://app:hunter2@127.0.0.1:1/log", "127.0.0.1:0", "--advertise"),
    ] {
        let (status, said) =
            unanim(&["coordinator", "--decision-log", url, "--listen", listen, "--resource=east=unanim://127.0.0.1:1"]);
        assert!(status == Some(2) && said.contains(complaint) && !said.contains("hunter2"), "{said}");
    }
}

#[test]
#[ignore = "needs etcd"]
fn outcomes_keys_and_runs_expire_but_not_a_pending_decision() {
    let mut team = Team::over_nodes(1);
    team.first.command.push("--die-after-decision=2".into());
    for server in [&mut team.first, &mut team.second] {
        server.command.push("--outcome-age=1s".into());
    }
    let mut team = team.open();
    let client = connect(&team.first.address);
    let keyed =
        runtime().block_on(client.batch().execute("east", "DELETE FROM acct WHERE id = 3", ()).commit_once("key"));
    let Ok(unanim_client::Once::Ran(keyed)) = keyed else { panic!("{keyed:?}") };
    let (mut shell, pending) = begin_transfer(&team.first, 1);
    shell.send("COMMIT");
    team.first.wait();
    team.nodes[1].kill();

    eventually("all to expire", || ["outcomes/", "keys/", "expiry/"].iter().all(|it| team.etcd.keys(it).is_empty()));
    assert_eq!([outcome(&team.second, &keyed.id), outcome(&team.second, &pending)], ["unknown", "committed"]);
    team.nodes[1].start();
    eventually("the ended run to go", || team.etcd.keys("runs/").len() == 1);
    assert_eq!(free_balances(&team.second, 1), Some([90, 110]));
}

#[test]
#[ignore = "needs etcd"]
fn outcomes_give_way_before_the_quota_is_reached() {
    let mut team = Team::over_nodes(1);
    for server in [&mut team.first, &mut team.second] {
        redirect(server, "/test", "/test?quota=1MiB");
        server.command.push("--outcome-age=5m".into());
    }
    let team = team.open();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    shell.run("COMMIT");
    assert_eq!(outcome(&team.second, &id), "committed");
    for number in 0..9 {
        team.etcd.run(&["put", &format!("/other/{number}"), &"x".repeat(100_000)]);
    }
    eventually("the outcome to go", || outcome(&team.second, &id) == "unknown");
    eventually("a warning", || team.second.status()["findings"][0]["check"] == "etcd");
    begin_transfer(&team.first, 1).0.run("COMMIT");
}

#[test]
#[ignore = "needs etcd"]
fn a_full_etcd_holds_a_decision_up_until_it_has_room() {
    let bed = Bed::default();
    let nodes = vec![bed.node("east", &[]), bed.node("west", &[])];
    let urls = [0, 1].map(|index| format!("unanim://{}", nodes[index].address));
    let team = Team::over(bed, Etcd::start(1, &["--quota-backend-bytes=1000000"]), nodes, urls).open();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    let filler = GrpcEtcd::parse(&team.etcd.url()).unwrap().0;
    let put = Txn { then: vec![Operation::put("/other".into(), vec![0; 1_200_000])], ..Default::default() };
    assert_eq!(runtime().block_on(filler.txn(put)).unwrap_err().sqlstate(), "53100");
    assert_eq!(shell.ask("COMMIT")["outcome"], "unknown");
    assert!(team.first.status()["findings"][0]["problem"].as_str().unwrap().contains("space exceeded"));

    team.etcd.run(&["alarm", "disarm"]);
    eventually("the commit", || outcome(&team.second, &id) == "committed");
    assert_eq!(free_balances(&team.second, 1), Some([90, 110]));
}

#[test]
#[ignore = "needs etcd"]
fn an_etcd_that_has_gone_back_is_noticed_and_presumes_nothing() {
    let mut team = Team::over_nodes(1).open();
    let snapshot = team.bed.path("snapshot").display().to_string();
    team.etcd.run(&["snapshot", "save", &snapshot]);
    team.second.kill();
    team.first.command.push("--die-after-decision=1".into());
    team.first.restart();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    shell.send("COMMIT");
    team.first.wait();
    team.etcd.restore(&snapshot);

    team.second.start();
    eventually("the report", || team.second.status()["findings"][0]["check"] == "restored");
    assert_eq!(outcome(&team.second, &id), "unknown");
    for node in ["east", "west"] {
        team.second.ask(&["tx", "resolve", &id, "--resource", node, "--commit"]).unwrap();
    }
    team.second.ask(&["accept", "--decision-log"]).unwrap();
    assert_eq!(free_balances(&team.second, 1), Some([90, 110]));

    assert_eq!(unanim(&["mark-restored", "--decision-log", &team.etcd.url()]).0, Some(0));
    assert_eq!(team.second.status()["findings"][0]["check"], "restored");
}

#[test]
#[ignore = "needs etcd"]
fn damage_is_named() {
    let mut team = Team::over_nodes(1).open();
    let (mut shell, id) = begin_transfer(&team.first, 1);
    shell.run("COMMIT");
    team.first.kill();
    team.etcd.keys("outcomes/").iter().for_each(|key| drop(team.etcd.run(&["put", key, "garbage"])));
    let answer = team.second.ask(&["tx", "outcome", &id]).unwrap();
    assert!(
        answer["outcome"] == "unknown" && answer["reason"].as_str().unwrap().contains("/test/outcomes/"),
        "{answer}"
    );
    team.etcd.run(&["put", "/test/meta", "garbage"]);
    assert!(team.first.refusal().contains("/test/meta"));
    assert_eq!(team.second.wait().code(), Some(1));
}
