//! A participant of your own: a durable outbox, whose messages are sent only if the transaction commits.
//!
//! ```text
//! cargo run --example outbox DIR 127.0.0.1:7500
//! unanim up --resource outbox=unanim://127.0.0.1:7500
//! unanim sql -c "BEGIN; @node1 INSERT INTO orders VALUES (1); @outbox SEND order 1 was placed; COMMIT"
//! unanim sql -c "@outbox LIST"
//! ```
//!
//! This file is the protocol, as `docs/participants.md` gives it, and `store` is the disk. It uses nothing but the
//! generated gRPC code, so it carries over to any language. To stay short it serves one call at a time.

mod store;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tonic::transport::Server;
use tonic::{Status, Streaming};
use unanim_proto::v1::node_call_request::Request;
use unanim_proto::v1::node_call_response::Response;
use unanim_proto::v1::node_service_server::{NodeService, NodeServiceServer};
use unanim_proto::{Error, SqlState, Value, Xid, v1};

use crate::store::Store;

const MESSAGES_MAX: usize = 1_000;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, folder, address] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: outbox DIR IP:PORT".into());
    };
    let outbox = Outbox(Arc::new(Mutex::new(Store::open(folder.as_ref())?)));
    Ok(Server::builder().tcp_nodelay(true).add_service(NodeServiceServer::new(outbox)).serve(address.parse()?).await?)
}

struct Outbox(Arc<Mutex<Store>>);

#[tonic::async_trait]
impl NodeService for Outbox {
    async fn node_call(
        &self,
        frames: tonic::Request<Streaming<v1::NodeCallRequest>>,
    ) -> Result<tonic::Response<BoxStream<'static, Result<v1::NodeCallResponse, Status>>>, Status> {
        let mut session = Session { store: self.0.clone(), active: BTreeMap::new() };
        let answers = frames.into_inner().filter_map(move |frame| {
            // A frame with no call is a cancellation or credit, and needs no answer.
            let call = frame.ok().and_then(|frame| Some((frame.id, frame.request?)));
            let answer = call.map(|(id, request)| match tokio::task::block_in_place(|| session.call(request)) {
                Ok(response) => v1::NodeCallResponse { id, response: Some(response), ..Default::default() },
                Err(error) => v1::NodeCallResponse { id, error: Some(Box::new(error.into())), ..Default::default() },
            });
            std::future::ready(answer.map(Ok))
        });
        Ok(tonic::Response::new(answers.boxed()))
    }
}

/// One stream from a coordinator.
struct Session {
    store: Arc<Mutex<Store>>,
    /// The branches that are not prepared. They go with the stream.
    active: BTreeMap<Xid, Branch>,
}

#[derive(Default)]
struct Branch {
    messages: Vec<String>,
    /// How many messages there were at each.
    savepoints: BTreeMap<u64, usize>,
}

impl Session {
    fn call(&mut self, request: Request) -> Result<Response, Error> {
        let mut store = self.store.lock();
        Ok(match request {
            Request::XaExecute(request) => {
                let xid = Xid::from_message(request.xid)?;
                if request.start.is_some() {
                    self.active.insert(xid.clone(), Branch::default());
                }
                let Branch { messages, savepoints } = self.active.get_mut(&xid).ok_or_else(unknown)?;
                if !request.savepoints.is_empty() {
                    let place = |number: &u64| (*number, savepoints.get(number).copied().unwrap_or(messages.len()));
                    *savepoints = request.savepoints.iter().map(place).collect();
                }
                if request.start.is_some_and(|options| options.read_only) {
                    self.active.remove(&xid);
                    return Err(Error::new(SqlState::READ_ONLY, "the transaction is read-only"));
                }
                if messages.len() >= MESSAGES_MAX {
                    return Err(Error::new(
                        SqlState::LIMIT_EXCEEDED,
                        format!("at most {MESSAGES_MAX} messages at once"),
                    ));
                }
                messages.push(message(request.statement.unwrap_or_default())?);
                let result = Some(v1::StatementResult { affected: Some(1), ..Default::default() });
                // With no identity in the answer, it is never asked to commit in one phase.
                Response::XaExecute(v1::XaExecuteResponse { result, wrote: true, ..Default::default() })
            }
            Request::XaRollbackTo(request) => {
                let branch = self.active.get_mut(&Xid::from_message(request.xid)?).ok_or_else(unknown)?;
                let length = branch.savepoints.get(&request.savepoint);
                branch
                    .messages
                    .truncate(*length.ok_or_else(|| Error::new(SqlState::NO_SAVEPOINT, "no such savepoint"))?);
                Response::XaRollbackTo(v1::XaRollbackToResponse { wrote: true })
            }
            Request::XaPrepare(request) => {
                let xid = Xid::from_message(request.xid)?;
                let branch = self.active.remove(&xid).ok_or_else(unknown)?;
                or_exit(store.prepare(xid, branch.messages));
                Response::XaPrepare(v1::XaPrepareResponse { timestamp: request.clock, ..Default::default() })
            }
            Request::XaCommit(request) => {
                let found = or_exit(store.commit(&Xid::from_message(request.xid)?, request.timestamp));
                found.then_some(Response::XaCommit(v1::XaCommitResponse::default())).ok_or_else(unknown)?
            }
            Request::XaRollback(request) => {
                let xid = Xid::from_message(request.xid)?;
                let found = self.active.remove(&xid).is_some() || or_exit(store.roll_back(&xid));
                found.then_some(Response::XaRollback(v1::XaRollbackResponse {})).ok_or_else(unknown)?
            }
            Request::XaRecover(_) => {
                let state = v1::BranchState::Prepared.into();
                let branches =
                    store.prepared().map(|xid| v1::RecoveredBranch { xid: Some(xid.into()), state }).collect();
                Response::XaRecover(v1::XaRecoverResponse { branches, ..Default::default() })
            }
            Request::Autocommit(request) if request.statement.as_ref().is_some_and(|it| it.sql.trim() == "LIST") => {
                let row = |message| v1::Row { values: vec![Value::Text(message).into()] };
                let rows = or_exit(store.sent()).into_iter().map(row).collect();
                let result = v1::StatementResult { columns: vec!["message".to_owned()], rows, ..Default::default() };
                Response::Autocommit(v1::AutocommitResponse { landmark: None, result: Some(result), clock: 0 })
            }
            _ => {
                return Err(Error::new(
                    SqlState::NOT_SUPPORTED,
                    "the outbox serves only SEND in a transaction, and LIST outside one",
                ));
            }
        })
    }
}

fn message(statement: v1::Statement) -> Result<String, Error> {
    match (statement.sql.strip_prefix("SEND "), &statement.parameters[..]) {
        (Some("$1"), [value]) => Ok(Value::try_from(value.clone())?.to_string()),
        (Some(text), []) => Ok(text.to_owned()),
        _ => Err(Error::new(SqlState::SYNTAX, "expected SEND and a message, or SEND $1")),
    }
}

fn unknown() -> Error {
    Error::new(SqlState::XA_UNKNOWN_XID, "there is no such branch")
}

/// After a failed write nobody knows what is on the disk. A restart finds out.
fn or_exit<T>(result: std::io::Result<T>) -> T {
    result.unwrap_or_else(|error| {
        eprintln!("the disk failed: {error}");
        std::process::exit(1)
    })
}
