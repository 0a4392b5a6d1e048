//! Lets a transaction take in a connection of your own driver or ORM, to PostgreSQL, MySQL or MariaDB.
//!
//! The features `tokio-postgres` and `sqlx` implement [`Connection`] for those drivers, and let `?` convert their
//! errors. For any other driver, implement it yourself.
//!
//! ```no_run
//! # #[cfg(feature = "sqlx")]
//! # async fn example(client: unanim_client::Client, pool: sqlx::PgPool) -> unanim_client::Result<()> {
//! client.transact(async |tx| {
//!     let mut orders = tx.enlist("orders", pool.acquire().await?).await?;
//!     sqlx::query("INSERT INTO orders VALUES (31, 'chair')").execute(&mut **orders).await?;
//!     tx.on("stock").execute("UPDATE items SET count = count - 1 WHERE name = $1", ("chair",)).await?;
//!     Ok(())
//! }).await
//! # }
//! ```
//!
//! The coordinator sees none of the connection's statements, so two duties are yours. Send no `COMMIT` or `ROLLBACK`
//! on it. And return the error of any statement that fails, since MySQL would commit the others.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::timeout;
use unanim_proto::v1;

use crate::{Error, Outcome, Result, Transaction};

/// A connection that takes longer to leave its branch is closed, and the coordinator finishes the branch.
const LEAVE_WITHIN: Duration = Duration::from_secs(5);

/// What a connection is to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// PostgreSQL.
    Postgres,
    /// MySQL or MariaDB.
    Mysql,
}

/// One connection to a database, which never reconnects by itself. It is dropped once it is fit for other use.
pub trait Connection: Send + 'static {
    /// What it is to.
    const KIND: Kind;

    /// Runs statements that are separated by semicolons and have no parameters, up to the first that fails.
    fn run(&mut self, sql: &str) -> impl Future<Output = Result<()>> + Send;

    /// Closes it, because it may still hold a branch. It must not go back to a pool.
    fn discard(self);
}

/// A connection within a transaction, from [`Transaction::enlist`]. It derefs to the connection.
///
/// Dropping this leaves the connection with the transaction, which prepares and finishes its branch.
pub struct Enlisted<'a, C: Connection> {
    held: Option<Held<C>>,
    transaction: &'a Transaction,
}

/// It discards its connection when dropped, so that a cancelled call cannot hand a branch to a pool.
struct Held<C: Connection> {
    connection: Option<C>,
    resource: String,
    script: v1::EnlistResponse,
}

/// A [`Held`] connection of any driver.
pub(crate) trait Branch: Send {
    fn prepare(&mut self) -> BoxFuture<'_, Result<()>>;

    /// Applies an outcome and lets the connection go. Returns the resource if it has committed there.
    fn finish(self: Box<Self>, outcome: Outcome) -> BoxFuture<'static, Option<String>>;
}

impl Transaction {
    /// Makes a connection of your own this transaction's branch on `resource`. See [`enlist`](crate::enlist).
    ///
    /// It must reach the same server and database as the resource, under a role that the coordinator can finish for.
    /// The transaction then commits in two phases, and cannot roll back to a savepoint.
    pub async fn enlist<C: Connection>(&self, resource: &str, connection: C) -> Result<Enlisted<'_, C>> {
        let kind = if C::KIND == Kind::Postgres { v1::DatabaseKind::Postgres } else { v1::DatabaseKind::Mysql };
        let script = self.statements().enlist(resource, kind, false).await?;
        let start = script.start.join(";");
        let held = Some(Held { connection: Some(connection), resource: resource.to_owned(), script });
        let mut enlisted = Enlisted { held, transaction: self };
        enlisted.run(&start).await.map_err(|error| error.at(resource))?;
        self.statements().enlist(resource, kind, true).await.map(|_| enlisted)
    }
}

impl<C: Connection> Branch for Held<C> {
    fn prepare(&mut self) -> BoxFuture<'_, Result<()>> {
        let (connection, sql) = (self.connection.as_mut().expect("it is not finished"), self.script.prepare.join(";"));
        let resource = &self.resource;
        async move { connection.run(&sql).await.map_err(|error: Error| error.at(resource)) }.boxed()
    }

    fn finish(mut self: Box<Self>, outcome: Outcome) -> BoxFuture<'static, Option<String>> {
        let finishing = async move {
            let Self { connection, script, resource } = &mut *self;
            let statements = match outcome {
                Outcome::Committed => &script.commit[..],
                Outcome::RolledBack => &script.rollback,
                _ => &[],
            };
            let mut has_committed = false;
            for sql in statements {
                has_committed = connection.as_mut()?.run(sql).await.is_ok() && outcome == Outcome::Committed;
            }
            if connection.as_mut()?.run(&script.leave.join(";")).await.is_ok() {
                *connection = None;
            }
            has_committed.then(|| resource.clone())
        };
        async { timeout(LEAVE_WITHIN, finishing).await.ok()? }.boxed()
    }
}

impl<C: Connection> Drop for Held<C> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.discard();
        }
    }
}

impl<C: Connection> Drop for Enlisted<'_, C> {
    fn drop(&mut self) {
        if let Some(held) = self.held.take() {
            self.transaction.keep(Box::new(held));
        }
    }
}

impl<C: Connection> Deref for Enlisted<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.held.as_ref().and_then(|held| held.connection.as_ref()).expect("it is here until it is dropped")
    }
}

impl<C: Connection> DerefMut for Enlisted<'_, C> {
    fn deref_mut(&mut self) -> &mut C {
        self.held.as_mut().and_then(|held| held.connection.as_mut()).expect("it is here until it is dropped")
    }
}

impl<C: Connection> fmt::Debug for Enlisted<'_, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Enlisted").field("resource", &self.held.as_ref().map(|held| &held.resource)).finish()
    }
}

/// This one cannot be closed while you hold it too, so it is rolled back instead. Use it for nothing else meanwhile.
#[cfg(feature = "tokio-postgres")]
impl Connection for std::sync::Arc<tokio_postgres::Client> {
    const KIND: Kind = Kind::Postgres;

    async fn run(&mut self, sql: &str) -> Result<()> {
        Ok(self.batch_execute(sql).await?)
    }

    fn discard(self) {
        // The first poll queues the statement.
        self.batch_execute("ROLLBACK").now_or_never();
    }
}

#[cfg(feature = "tokio-postgres")]
impl Connection for tokio_postgres::Client {
    const KIND: Kind = Kind::Postgres;

    async fn run(&mut self, sql: &str) -> Result<()> {
        Ok(self.batch_execute(sql).await?)
    }

    fn discard(self) {}
}

#[cfg(feature = "sqlx")]
macro_rules! sqlx_connections {
    ($($database:ty: $kind:ident),*) => {$(
        impl Connection for sqlx::pool::PoolConnection<$database> {
            const KIND: Kind = Kind::$kind;

            async fn run(&mut self, sql: &str) -> Result<()> {
                Ok(sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&mut **self).await.map(drop)?)
            }

            fn discard(self) {
                drop(self.detach());
            }
        }
    )*};
}

#[cfg(feature = "sqlx")]
sqlx_connections!(sqlx::Postgres: Postgres, sqlx::MySql: Mysql);
