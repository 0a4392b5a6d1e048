//! Every cell of the XA state table, through the node's unary calls.

use tonic::transport::Channel;
use tonic_types::StatusExt;
use unanim_proto::v1::node_service_client::NodeServiceClient;
use unanim_proto::v1::{self, EndFlag, StartFlag};
use unanim_tests::{Bed, PATIENCE, Server, within};

#[derive(Debug, Clone, Copy)]
enum Verb {
    Start,
    Join,
    Read,
    Write,
    End,
    Fail,
    Prepare,
    CommitAlone,
    Commit,
    Rollback,
    Forget,
}

struct Manager(NodeServiceClient<Channel>);

impl Manager {
    async fn of(node: &Server) -> Self {
        node.shell().run("CREATE TABLE IF NOT EXISTS t (id INT)");
        Self(NodeServiceClient::connect(format!("http://{}", node.address)).await.unwrap())
    }

    /// "ok", "read-only" or the SQLSTATE.
    async fn call(&mut self, verb: Verb, xid: &v1::Xid) -> String {
        let (api, xid) = (&mut self.0, Some(xid.clone()));
        let start = |flag: StartFlag| v1::XaStartRequest { xid: xid.clone(), flag: flag.into(), options: None };
        let end = |flag: EndFlag| v1::XaEndRequest { xid: xid.clone(), flag: flag.into() };
        let commit = |one_phase| v1::XaCommitRequest { xid: xid.clone(), one_phase, ..Default::default() };
        let execute = |sql: &str| {
            let statement = Some(v1::Statement { sql: sql.into(), ..Default::default() });
            v1::XaExecuteRequest { xid: xid.clone(), statement, ..Default::default() }
        };
        let result = match verb {
            Verb::Start => api.xa_start(start(StartFlag::Unspecified)).await.map(drop),
            Verb::Join => api.xa_start(start(StartFlag::Join)).await.map(drop),
            Verb::Read => api.xa_execute(execute("SELECT * FROM t")).await.map(drop),
            Verb::Write => api.xa_execute(execute("INSERT INTO t VALUES (1)")).await.map(drop),
            Verb::End => api.xa_end(end(EndFlag::Unspecified)).await.map(drop),
            Verb::Fail => api.xa_end(end(EndFlag::Fail)).await.map(drop),
            Verb::Prepare => match api.xa_prepare(v1::XaPrepareRequest { xid, ..Default::default() }).await {
                Ok(vote) if vote.get_ref().read_only => return "read-only".into(),
                other => other.map(drop),
            },
            Verb::CommitAlone => api.xa_commit(commit(true)).await.map(drop),
            Verb::Commit => api.xa_commit(commit(false)).await.map(drop),
            Verb::Rollback => api.xa_rollback(v1::XaRollbackRequest { xid, end: false }).await.map(drop),
            Verb::Forget => api.xa_forget(v1::XaForgetRequest { xid }).await.map(drop),
        };
        result.map_or_else(|status| status.get_details_error_info().unwrap().reason, |()| "ok".into())
    }

    async fn all(&mut self, verbs: &[Verb], xid: &v1::Xid) {
        for &verb in verbs {
            assert_eq!(self.call(verb, xid).await, "ok", "{verb:?}");
        }
    }

    async fn prepared(&mut self) -> Vec<v1::Xid> {
        self.0
            .xa_recover(v1::XaRecoverRequest::default())
            .await
            .unwrap()
            .into_inner()
            .branches
            .into_iter()
            .flat_map(|it| it.xid)
            .collect()
    }

    /// Finds out a branch's state, and may change it.
    async fn state(&mut self, xid: &v1::Xid) -> &'static str {
        if self.prepared().await.contains(xid) {
            return "prepared";
        }
        match &*self.call(Verb::Join, xid).await {
            "XAE04" => "absent",
            "XAE07" => "active",
            "ok" => "idle",
            "XA100" => "doomed",
            other => panic!("{other}"),
        }
    }
}

fn xid(gtrid: impl Into<Vec<u8>>) -> v1::Xid {
    v1::Xid { format_id: 0, gtrid: gtrid.into(), bqual: vec![0, 0xFF] }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_verb_in_each_state() {
    use Verb::*;
    let states: [(&str, &[Verb]); 5] = [
        ("absent", &[]),
        ("active", &[Start, Write]),
        ("idle", &[Start, Write, End]),
        ("prepared", &[Start, Write, End, Prepare]),
        ("doomed", &[Start, Write, Fail]),
    ];
    // The answer, and the next state if it changes.
    #[rustfmt::skip]
    let table = [
        (Start,       ["ok active", "XAE08",     "XAE08",       "XAE08",     "XAE08"]),
        (Join,        ["XAE04",     "XAE07",     "ok active",   "XAE07",     "XA100"]),
        (Write,       ["XAE04",     "ok",        "XAE07",       "XAE07",     "XA100"]),
        (End,         ["XAE04",     "ok idle",   "XAE07",       "XAE07",     "XA100"]),
        (Fail,        ["XAE04",     "ok doomed", "XAE07",       "XAE07",     "XA100"]),
        (Prepare,     ["XAE04",     "XAE07",     "ok prepared", "XAE07",     "XA100 absent"]),
        (CommitAlone, ["XAE04",     "XAE07",     "ok absent",   "XAE07",     "XA100"]),
        (Commit,      ["XAE04",     "XAE07",     "XAE07",       "ok absent", "XA100"]),
        (Rollback,    ["XAE04",     "XAE07",     "ok absent",   "ok absent", "ok absent"]),
        (Forget,      ["XAE04",     "XAE07",     "XAE07",       "XAE07",     "XAE07"]),
    ];
    let bed = Bed::default();
    let mut node = bed.node("node", &[]);
    let mut manager = Manager::of(&node).await;
    for (verb, cells) in table {
        for ((state, steps), cell) in states.into_iter().zip(cells) {
            let xid = xid(format!("{verb:?} when {state}"));
            manager.all(steps, &xid).await;
            let found = (&*manager.call(verb, &xid).await, manager.state(&xid).await);
            assert_eq!(found, cell.split_once(' ').unwrap_or((cell, state)), "{verb:?} when {state}");
        }
    }

    let prepared = manager.prepared().await;
    node.restart();
    let mut manager = Manager::of(&node).await;
    assert_eq!((manager.prepared().await, prepared.len()), (prepared.clone(), 9));
    for xid in &prepared {
        manager.all(&[Rollback], xid).await;
    }
    assert_eq!(node.shell().rows("SELECT count(*) FROM t")[0][0], 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_voter_is_not_listed_but_keeps_its_locks_until_released() {
    let bed = Bed::default();
    let node = bed.node("node", &["--lock-timeout", "0s"]);
    let (mut manager, mut writer, xid) = (Manager::of(&node).await, node.shell(), xid("reader"));
    manager.all(&[Verb::Start, Verb::Read, Verb::End], &xid).await;
    assert_eq!(manager.call(Verb::Prepare, &xid).await, "read-only");
    assert_eq!(manager.prepared().await, []);
    writer.fails("INSERT INTO t VALUES (1)", "55P03");
    manager.all(&[Verb::Commit], &xid).await;
    writer.run("INSERT INTO t VALUES (1)");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abandoned_branch_times_out_unless_it_is_prepared() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut manager = Manager::of(&node).await;
    for (name, verbs) in [("kept", &[Verb::Write, Verb::End, Verb::Prepare][..]), ("abandoned", &[Verb::Write])] {
        let options = Some(v1::BranchOptions { timeout_ms: 2_000, ..Default::default() });
        manager.0.xa_start(v1::XaStartRequest { xid: Some(xid(name)), flag: 0, options }).await.unwrap();
        manager.all(verbs, &xid(name)).await;
    }
    let mut shell = node.shell();
    within(PATIENCE, "the timeout", || (shell.rows("SHOW TRANSACTIONS").as_array().unwrap().len() == 1).then_some(()));
    assert_eq!((manager.state(&xid("kept")).await, manager.state(&xid("abandoned")).await), ("prepared", "absent"));
}

#[tokio::test(flavor = "multi_thread")]
async fn malformed_calls_are_refused() {
    let bed = Bed::default();
    let node = bed.node("node", &[]);
    let mut manager = Manager::of(&node).await;
    for xid in
        [xid(""), xid([1; 65]), v1::Xid { bqual: vec![1; 65], ..xid("a") }, v1::Xid { format_id: -1, ..xid("a") }]
    {
        for verb in [Verb::Start, Verb::Write, Verb::End, Verb::Prepare, Verb::Commit, Verb::Rollback, Verb::Forget] {
            assert_eq!(manager.call(verb, &xid).await, "XAE05");
        }
    }
    let (api, xid) = (&mut manager.0, Some(xid("a")));
    for status in [
        api.xa_start(v1::XaStartRequest::default()).await.unwrap_err(),
        api.xa_start(v1::XaStartRequest { xid: xid.clone(), flag: 99, options: None }).await.unwrap_err(),
        api.xa_prepare(v1::XaPrepareRequest { xid: xid.clone(), end: true, clock: u64::MAX }).await.unwrap_err(),
    ] {
        assert_eq!(status.get_details_error_info().unwrap().reason, "XAE05");
    }
    let options = Some(v1::BranchOptions { timeout_ms: u64::MAX, began_at: u64::MAX, ..Default::default() });
    api.xa_start(v1::XaStartRequest { xid, flag: 0, options }).await.unwrap();
}
