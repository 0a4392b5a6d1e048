//! A whole transaction in one request.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_proto::v1;
use unanim_rpc::{CallError, Connection, CoordinatorApi};

use crate::retry::Attempts;
use crate::{Client, Committed, Error, Once, Outcome, Parameters, Result, Rows, SqlState, TransactionOptions};

/// An id tells the age of its transaction, and so when its outcome expires.
const RESERVED_FOR: Duration = Duration::from_secs(5);

/// Statements that are sent together, and commit if all succeed. From [`Client::batch`].
///
/// ```no_run
/// # async fn example(client: unanim_client::Client) -> unanim_client::Result<()> {
/// client
///     .batch()
///     .expect_rows(1, "east", "UPDATE items SET stock = 4, version = 8 WHERE id = 1 AND version = 7", ())
///     .execute("west", "INSERT INTO orders VALUES ($1, $2)", (31, 1))
///     .commit()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch<'a> {
    client: &'a Client,
    options: TransactionOptions,
    statements: Vec<v1::BatchStatement>,
}

impl Client {
    /// Starts to put a batch together.
    pub fn batch(&self) -> Batch<'_> {
        Batch { client: self, options: TransactionOptions::default(), statements: Vec::new() }
    }
}

impl Batch<'_> {
    /// Sets the transaction's options.
    pub fn options(self, options: TransactionOptions) -> Self {
        Self { options, ..self }
    }

    /// Adds a statement.
    pub fn execute(self, resource: &str, sql: &str, parameters: impl Parameters) -> Self {
        self.with(None, resource, crate::parameters::statement(sql, parameters))
    }

    /// Adds a statement that must match or return `count` rows. Fewer roll the batch back with SQLSTATE P0002, and more
    /// with P0003. With a version in the WHERE clause, that is optimistic locking.
    pub fn expect_rows(self, count: u64, resource: &str, sql: &str, parameters: impl Parameters) -> Self {
        self.with(Some(count), resource, crate::parameters::statement(sql, parameters))
    }

    fn with(mut self, expected_rows: Option<u64>, resource: &str, statement: v1::Statement) -> Self {
        let (resource, statement) = (resource.to_owned(), Some(statement));
        self.statements.push(v1::BatchStatement { resource, statement, expected_rows });
        self
    }

    /// Runs the batch. It retries, and asks for a lost outcome, as [`Client::transact`] does.
    pub async fn commit(self) -> Result<Committed> {
        self.run(None).await?.ran()
    }

    /// [`Self::commit`] with an idempotency key, as in [`Client::transact_once`].
    pub async fn commit_once(self, key: &str) -> Result<Once<Committed>> {
        self.run(Some(key)).await
    }

    async fn run(&self, key: Option<&str>) -> Result<Once<Committed>> {
        let mut attempts = Attempts::new(self.client, self.options, key)?;
        loop {
            let error = match self.attempt(&mut attempts).await {
                Ok(success) => return Ok(success),
                Err(error) => error,
            };
            if let Some(first) = attempts.failed(error).await? {
                return Ok(Once::Repeated(first));
            }
        }
    }

    async fn attempt(&self, attempts: &mut Attempts<'_>) -> Result<Once<Committed>> {
        let (client, reserved) = (self.client, self.client.reserved());
        let connection = client.connection().await.map_err(Error::rolled_back)?;
        let id = reserved.take(&connection).await.map_err(Error::rolled_back)?;
        let (options, statements) = (Some(attempts.request()), self.statements.clone());
        attempts.began(&id);
        let answer = connection.call(v1::BatchRequest { options, statements, transaction: id.clone() }).await;
        match answer.map_err(CallError::for_commit) {
            Ok(v1::BatchResponse { commit, results, next_transaction, .. }) => {
                reserved.put(&connection, next_transaction);
                let results = results.into_iter().map(Rows::from_message).collect::<Result<_>>().ok();
                Ok(client
                    .take_commit(&id, commit.unwrap_or_default())
                    .map(|committed| Committed { results, ..committed }))
            }
            Err(error) if error.outcome() == Some(Outcome::Unknown) => {
                client.settle(&id, None, error, self.options.outcome_wait).await.map(Once::Ran)
            }
            Err(error) if error.outcome().is_some() => Err(error),
            // The id had lapsed. It was sent only this once, so nothing has run.
            Err(error) if error.sqlstate() == SqlState::NO_TRANSACTION => Err(error.retryable(true).rolled_back()),
            Err(error) => Err(error.rolled_back()),
        }
    }
}

/// Ids for later batches, without which the outcome of one whose answer is lost could not be asked for. Each answer
/// brings the next, so there are never more than the batches that ran at once.
#[derive(Default)]
pub(crate) struct Reserved(Mutex<Vec<Reservation>>);

struct Reservation {
    id: String,
    given: Instant,
    /// On any other, the coordinator may have restarted.
    on: Weak<Connection<CoordinatorApi>>,
}

impl Reserved {
    async fn take(&self, connection: &Arc<Connection<CoordinatorApi>>) -> Result<String> {
        let spare = {
            let mut all = self.0.lock();
            let lapsed = all.partition_point(|it| it.given.elapsed() >= RESERVED_FOR);
            all.drain(..lapsed);
            all.iter().rposition(|it| it.on.as_ptr() == Arc::as_ptr(connection)).map(|index| all.remove(index))
        };
        match spare {
            Some(spare) => Ok(spare.id),
            None => Ok(connection.call(v1::ReserveRequest {}).await?.transaction),
        }
    }

    fn put(&self, connection: &Arc<Connection<CoordinatorApi>>, id: String) {
        let mut all = self.0.lock();
        all.push(Reservation { id, given: Instant::now(), on: Arc::downgrade(connection) });
    }
}
