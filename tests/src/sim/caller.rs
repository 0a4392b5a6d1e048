//! A client of the simulated coordinator. All values are integers.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use unanim_coordinator::{Connection, Coordinator};
use unanim_proto::v1::outcome_request::Of;
use unanim_proto::{Error, Outcome, SqlState, Value, v1};
use unanim_rpc::{Call, CoordinatorApi, Parts, Service};

/// A statement that returns no rows gives one, with how many it matched.
pub type Rows = Vec<Vec<i64>>;

/// The running coordinator, and a token that is cancelled when it dies.
type Running = (Arc<Coordinator>, CancellationToken);

#[derive(Clone, Default)]
pub struct Front(pub(super) Arc<Mutex<Option<Running>>>);

impl Front {
    pub fn caller(&self) -> Option<Caller> {
        let (coordinator, dead) = self.0.lock().clone()?;
        Some(Caller { connection: Arc::new(Connection::open(coordinator)), dead })
    }
}

pub(super) fn call<S: Service, C: Call<Api = S::Api>>(
    service: &S,
    request: C,
) -> impl Future<Output = Result<C::Response, Error>> + use<S, C> {
    let answer = service.call(request.into_request(), CancellationToken::new(), Parts::collected());
    async move { answer.await.map(|response| C::from_response(response).unwrap()) }
}

pub fn numbers(result: Option<v1::StatementResult>) -> Rows {
    let v1::StatementResult { rows, affected, .. } = result.unwrap();
    let number = |value: Value| if let Value::Integer(number) = value { number } else { panic!("{value:?}") };
    let rows = rows.into_iter().map(|row| Vec::try_from(row).unwrap().into_iter().map(number).collect());
    rows.chain(affected.map(|count| vec![count as i64])).collect()
}

#[derive(Clone)]
pub struct Caller {
    connection: Arc<Connection>,
    dead: CancellationToken,
}

#[derive(Clone)]
pub struct Tx {
    caller: Caller,
    pub begun: v1::BeginResponse,
}

impl Caller {
    /// Gives 08007 if the coordinator dies first.
    pub async fn call<C: Call<Api = CoordinatorApi>>(&self, request: C) -> Result<C::Response, Error> {
        let answer = self.dead.run_until_cancelled(async { call(&*self.connection, request).await }).await;
        let died = || Err(Error::new(SqlState::OUTCOME_UNKNOWN, "the coordinator died"));
        answer.filter(|_| !self.dead.is_cancelled()).unwrap_or_else(died)
    }

    async fn execute(&self, token: Option<String>, node: &str, sql: &str) -> Result<Rows, Error> {
        let statement = Some(v1::Statement { sql: sql.to_owned(), ..Default::default() });
        Ok(numbers(
            self.call(v1::ExecuteRequest { token, resource: node.to_owned(), statement, clock: 0 }).await?.result,
        ))
    }

    pub async fn alone(&self, node: &str, sql: &str) -> Result<Rows, Error> {
        self.execute(None, node, sql).await
    }

    pub async fn begin(&self, request: v1::BeginRequest) -> Result<Tx, Error> {
        Ok(Tx { caller: self.clone(), begun: self.call(request).await? })
    }

    /// Begins a transaction and runs these statements, each on its node.
    pub async fn started(&self, statements: &[(&str, &str)]) -> Tx {
        let tx = self.begin(v1::BeginRequest::default()).await.unwrap();
        for (node, sql) in statements {
            tx.run(node, sql).await.unwrap();
        }
        tx
    }

    pub async fn outcome(&self, id: &str) -> Outcome {
        let answer = self.call(v1::OutcomeRequest { of: Some(Of::Transaction(id.to_owned())) }).await;
        Outcome::from_message(answer.unwrap().outcome).unwrap()
    }
}

impl Tx {
    pub fn id(&self) -> &str {
        &self.begun.transaction
    }

    pub async fn run(&self, node: &str, sql: &str) -> Result<Rows, Error> {
        self.caller.execute(Some(self.begun.token.clone()), node, sql).await
    }

    /// It goes on by itself, whether or not it is awaited.
    pub fn commit(&self) -> impl Future<Output = Result<v1::CommitResponse, Error>> + use<> {
        let (caller, token) = (self.caller.clone(), self.begun.token.clone());
        let committing = tokio::spawn(async move { caller.call(v1::CommitRequest { token }).await });
        async move { committing.await.unwrap() }
    }
}
