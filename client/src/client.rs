use std::fmt;
use std::sync::Arc;

use unanim_proto::v1;
use unanim_rpc::{CallError, CoordinatorApi, GrpcConnector, Link};

use crate::resource::Scope;
use crate::stream::Ending;
use crate::{Resource, Result, RowStream, Transaction, TransactionOptions};

/// A connection to a coordinator, which is opened again when it is needed and broken.
///
/// Any number of tasks can use one client at once, and its clones share the connection.
#[derive(Clone)]
pub struct Client {
    link: Arc<Link<CoordinatorApi>>,
}

impl Client {
    /// Connects to `HOST:PORT` or `http://HOST:PORT`.
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        let link = Link::new(GrpcConnector::new(address.as_ref())?);
        link.connection().await?;
        Ok(Self { link: Arc::new(link) })
    }

    /// Runs `work` in a transaction, and commits if it returns `Ok`. Otherwise it rolls back.
    // With `AsyncFnMut`, rustc cannot prove the future `Send` if the closure borrows, so it could not be spawned.
    pub async fn transact<T>(&self, work: impl AsyncFnOnce(&Transaction) -> Result<T>) -> Result<T> {
        self.transact_with(TransactionOptions::default(), work).await
    }

    /// [`Self::transact`] with options.
    pub async fn transact_with<T>(
        &self,
        options: TransactionOptions,
        work: impl AsyncFnOnce(&Transaction) -> Result<T>,
    ) -> Result<T> {
        let transaction = self.begin_with(options).await?;
        match work(&transaction).await {
            Ok(value) => transaction.commit().await.map(|_| value),
            Err(error) => transaction.rollback().await.and(Err(error)),
        }
    }

    /// Begins a transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(TransactionOptions::default()).await
    }

    /// Begins a transaction with options.
    pub async fn begin_with(&self, options: TransactionOptions) -> Result<Transaction> {
        Transaction::begin(self.link.connection().await?, options).await
    }

    /// A resource, for statements that each commit by themselves.
    pub fn on<'a>(&'a self, resource: &'a str) -> Resource<'a> {
        Resource::new(Scope::Alone(self), resource)
    }

    /// The names of the coordinator's resources.
    pub async fn resources(&self) -> Result<Vec<String>> {
        let status = self.link.call(v1::StatusRequest { brief: true }).await?;
        Ok(status.resources.into_iter().map(|resource| resource.name).collect())
    }

    pub(crate) async fn execute(&self, resource: String, statement: v1::Statement) -> Result<RowStream<'static>> {
        let failed = CallError::for_statement(&statement.sql);
        let request = v1::ExecuteRequest { transaction: String::new(), resource, statement: Some(statement) };
        RowStream::open(&*self.link.connection().await?, request, Ending::Alone(failed)).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("address", &self.link.address()).finish()
    }
}
