//! Watches a node's calls, to hold it to promise 4: what it has voted for stays prepared, and locked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use unanim_proto::v1::node_call_request::Request;
use unanim_proto::v1::node_call_response::Response;
use unanim_proto::{SqlState, Value, Xid, v1};
use unanim_resource_manager::{Connection, Node};
use unanim_rpc::{Answer, NodeApi, Parts, Service};
use unanim_tests::promise;
use unanim_tests::sim::Direct;

use crate::probes;

/// It outlives the node's processes.
#[derive(Clone, Default)]
pub struct Votes(Arc<Mutex<BTreeMap<Xid, Branch>>>);

#[derive(Clone, Default)]
struct Branch {
    written: Vec<v1::Value>,
    has_voted: bool,
    has_heard_decision: bool,
}

pub struct Watched {
    connection: Connection,
    votes: Votes,
}

impl Votes {
    pub fn watch(&self, node: Arc<Node>) -> Watched {
        Watched { connection: Connection::open(node), votes: self.clone() }
    }

    /// For a node that has recovered, and that nobody has called since.
    pub async fn check(&self, node: Arc<Node>) -> Result<(), unanim_proto::Error> {
        let node = Direct::to(node);
        let listed = node.call(v1::XaRecoverRequest::default()).await?.branches;
        let listed: BTreeSet<_> = listed.into_iter().map(|it| Xid::from_message(it.xid).unwrap()).collect();
        self.0.lock().retain(|xid, branch| {
            let may_be_gone = !branch.has_voted || branch.has_heard_decision;
            promise!(4, listed.contains(xid) || may_be_gone, "branch {xid} voted to commit, and is gone");
            listed.contains(xid)
        });
        let prepared = self.0.lock().clone();
        for (xid, branch) in prepared {
            for key in branch.written {
                let sql = "SELECT id FROM lists WHERE id = $1 FOR UPDATE NOWAIT".to_owned();
                let statement = Some(v1::Statement { sql, parameters: vec![key.clone()], ..Default::default() });
                let locking = node.call(v1::AutocommitRequest { statement, ..Default::default() }).await;
                let is_locked = match locking {
                    // Without the lock it would still stop, when it reads the row and has to know the outcome.
                    Err(error) if error.sqlstate() == SqlState::LOCK_NOT_AVAILABLE => {
                        !error.message().contains("outcome")
                    }
                    // The node is full, or its disk has failed.
                    Err(_) => continue,
                    Ok(_) => false,
                };
                promise!(4, is_locked, "branch {xid} has lost its lock on {:?}", Value::try_from(key));
                probes::count("check: a prepared lock outlived its process");
            }
        }
        Ok(())
    }

    /// Returns the branch if the request asks for its vote.
    fn note(&self, request: &Request) -> Option<Xid> {
        let (mut branches, xid) = (self.0.lock(), |xid: &Option<v1::Xid>| Xid::from_message(xid.clone()).unwrap());
        match request {
            Request::XaExecute(it) => {
                let write = it.statement.as_ref().filter(|statement| statement.sql.starts_with("INSERT"));
                branches.entry(xid(&it.xid)).or_default().written.extend(write.map(|it| it.parameters[0].clone()));
                return it.may_prepare.then(|| xid(&it.xid));
            }
            Request::XaRollbackTo(it) => branches.entry(xid(&it.xid)).or_default().written.clear(),
            Request::XaCommit(it) if !it.one_phase => {
                branches.entry(xid(&it.xid)).or_default().has_heard_decision = true
            }
            Request::XaRollback(it) => branches.entry(xid(&it.xid)).or_default().has_heard_decision = true,
            Request::XaPrepare(it) => return Some(xid(&it.xid)),
            _ => {}
        }
        None
    }
}

impl Service for Watched {
    type Api = NodeApi;

    fn call(&self, request: Request, cancel: CancellationToken, parts: Parts) -> Answer<NodeApi> {
        let (voter, votes) = (self.votes.note(&request), self.votes.clone());
        let note_vote = move |answer: &Result<_, _>| {
            if let Ok(Response::XaPrepare(vote) | Response::XaExecute(v1::XaExecuteResponse { vote: Some(vote), .. })) =
                answer
                && !vote.read_only
            {
                if let Ok(Response::XaExecute(_)) = answer {
                    probes::count("path: a vote rode with a statement");
                }
                votes.0.lock().entry(voter.unwrap()).and_modify(|branch| branch.has_voted = true);
            }
        };
        self.connection.call(request, cancel, parts).inspect(note_vote).boxed()
    }
}
