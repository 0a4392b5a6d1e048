use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use unanim_proto::v1;
use unanim_rpc::{CallError, ConnectOptions, Connection, CoordinatorApi, Links};

use crate::batch::Reserved;
use crate::carried::Carried;
use crate::resource::Scope;
use crate::retry::Attempts;
use crate::stream::Ending;
use crate::{Once, Resource, Result, RowStream, Transaction, TransactionOptions};

/// A connection to a coordinator, or to several that share a decision log. It is opened again when needed and broken.
///
/// Any number of tasks can use one client at once, and its clones share the connection.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    links: Links<CoordinatorApi>,
    /// The highest timestamp that it has been given. Its later transactions see all commits up to there.
    clock: AtomicU64,
    reserved: Reserved,
    carried: Carried,
}

impl Client {
    /// Connects to `HOST:PORT`, `http://HOST:PORT`, or with TLS `https://HOST:PORT`.
    ///
    /// Given several with commas between them, it spreads its transactions over those that answer.
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        Self::connect_with(address, &ConnectOptions::default()).await
    }

    /// [`Self::connect`] with a token, or with TLS settings.
    ///
    /// ```no_run
    /// # use unanim_client::{Client, ConnectOptions};
    /// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
    /// let options = ConnectOptions::default().token(std::env::var("UNANIM_TOKEN")?).tls_ca(std::fs::read("ca.pem")?);
    /// let client = Client::connect_with("https://db.example.com:7400", &options).await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect_with(address: impl AsRef<str>, options: &ConnectOptions) -> Result<Self> {
        let client = Self::over(Links::to(address.as_ref(), options)?);
        client.links().connection().await?;
        Ok(client)
    }

    /// For the simulator, which brings its own network.
    #[doc(hidden)]
    pub fn over(links: Links<CoordinatorApi>) -> Self {
        Self(Arc::new(Shared { links, clock: 0.into(), reserved: Reserved::default(), carried: Carried::default() }))
    }

    /// Runs `work` in a transaction, and commits if it returns `Ok`. Otherwise it rolls back.
    ///
    /// After a [retryable](crate::Error::is_retryable) error it pauses, and runs a clone of `work` in a new
    /// transaction. So `work` should have no effect outside the transaction. To pass something out of it, return that.
    // With `AsyncFnMut`, rustc cannot prove the future `Send` if the closure borrows, so it could not be spawned.
    pub async fn transact<T>(&self, work: impl AsyncFnOnce(&Transaction) -> Result<T> + Clone) -> Result<T> {
        self.transact_with(TransactionOptions::default(), work).await
    }

    /// [`Self::transact`] with options.
    pub async fn transact_with<T>(
        &self,
        options: TransactionOptions,
        work: impl AsyncFnOnce(&Transaction) -> Result<T> + Clone,
    ) -> Result<T> {
        self.run(Attempts::new(self, options, None)?, work).await?.ran()
    }

    /// [`Self::transact`] with an idempotency key of up to 256 bytes.
    ///
    /// Of all transactions with one key at most one commits, for as long as the coordinator keeps outcomes. So it is
    /// safe to call this again after any error, also one whose outcome is unknown.
    pub async fn transact_once<T>(
        &self,
        key: &str,
        work: impl AsyncFnOnce(&Transaction) -> Result<T> + Clone,
    ) -> Result<Once<T>> {
        self.transact_once_with(key, TransactionOptions::default(), work).await
    }

    /// [`Self::transact_once`] with options.
    pub async fn transact_once_with<T>(
        &self,
        key: &str,
        options: TransactionOptions,
        work: impl AsyncFnOnce(&Transaction) -> Result<T> + Clone,
    ) -> Result<Once<T>> {
        self.run(Attempts::new(self, options, Some(key))?, work).await
    }

    async fn run<T>(
        &self,
        mut attempts: Attempts<'_>,
        work: impl AsyncFnOnce(&Transaction) -> Result<T> + Clone,
    ) -> Result<Once<T>> {
        loop {
            let error = match self.attempt(&mut attempts, work.clone()).await {
                Ok(success) => return Ok(success),
                Err(error) => error,
            };
            if let Some(first) = attempts.failed(error).await? {
                return Ok(Once::Repeated(first));
            }
        }
    }

    async fn attempt<T>(
        &self,
        attempts: &mut Attempts<'_>,
        work: impl AsyncFnOnce(&Transaction) -> Result<T>,
    ) -> Result<Once<T>> {
        let transaction = match Transaction::begin(self, attempts.request(), attempts.options).await? {
            Once::Ran(transaction) => transaction,
            Once::Repeated(first) => return Ok(Once::Repeated(first)),
        };
        attempts.began(transaction.id());
        match work(&transaction).await {
            Ok(value) => Ok(transaction.commit_once().await?.map(|_| value)),
            Err(error) => transaction.rollback().await.and(Err(error)),
        }
    }

    /// Begins a transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(TransactionOptions::default()).await
    }

    /// Begins a transaction with options.
    pub async fn begin_with(&self, options: TransactionOptions) -> Result<Transaction> {
        Transaction::begin(self, options.request(self.clock()), options).await?.ran()
    }

    /// A resource, for statements that each commit by themselves.
    pub fn on<'a>(&'a self, resource: &'a str) -> Resource<'a> {
        Resource::new(Scope::Alone(self), resource)
    }

    /// The names of the coordinator's resources.
    pub async fn resources(&self) -> Result<Vec<String>> {
        let status = self.links().call(v1::StatusRequest { brief: true, thorough: false }).await?;
        Ok(status.resources.into_iter().map(|resource| resource.name).collect())
    }

    pub(crate) async fn execute(&self, resource: String, statement: v1::Statement) -> Result<RowStream<'_>> {
        let ending = Ending::Alone(self, CallError::for_statement(&statement.sql));
        let connection = self.connection().await?;
        let request = v1::ExecuteRequest { token: None, resource, statement: Some(statement), clock: self.clock() };
        RowStream::open(&connection, request, ending).await
    }

    /// For a transaction that must see our commits. Read the clock after this.
    pub(crate) async fn connection(&self) -> Result<Arc<Connection<CoordinatorApi>>> {
        let connection = self.links().connection().await?;
        self.hand_over(&connection).await.map(|()| connection)
    }

    pub(crate) fn links(&self) -> &Links<CoordinatorApi> {
        &self.0.links
    }

    pub(crate) fn carried(&self) -> &Carried {
        &self.0.carried
    }

    pub(crate) fn reserved(&self) -> &Reserved {
        &self.0.reserved
    }

    pub(crate) fn clock(&self) -> u64 {
        self.0.clock.load(Ordering::SeqCst)
    }

    pub(crate) fn observe(&self, timestamp: u64) {
        self.0.clock.fetch_max(timestamp, Ordering::SeqCst);
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("addresses", &self.links().addresses()).finish()
    }
}
