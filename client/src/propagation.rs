//! Lets other services work in a transaction.
//!
//! The originator hands on [`Transaction::token`](crate::Transaction::token), and the receiver gives it to
//! [`Client::join`] on the same coordinator, or on
//! one that shares its log. The receiver can add work or mark the transaction rollback-only. Only the
//! originator can commit, and its commit is refused while anybody's statement is still running.
//!
//! Two tower layers carry the token in the header [`HEADER`], over gRPC or any other HTTP. With tonic:
//!
//! ```text
//! // The caller
//! StockClient::new(tx.layer().layer(channel.clone())).reserve(request).await?;
//!
//! // The server, and its handler
//! Server::builder().layer(client.join_layer()).add_service(stock).serve(address).await?;
//! let tx = request.extensions().get::<Joined>().ok_or(Status::invalid_argument("no transaction"))?;
//! tx.on("stock").execute("UPDATE items SET held = held + 1 WHERE id = $1", (id,)).await?;
//! ```

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{HeaderValue, Request};
use tokio::sync::OnceCell;
use tower_layer::Layer;
use tower_service::Service;
use unanim_proto::v1;

use crate::resource::Scope;
use crate::statements::Statements;
use crate::{Client, Resource, Result, RowStream};

/// The name of the header, or of the gRPC metadata, that carries a token.
pub const HEADER: &str = "unanim-transaction";

/// Somebody else's transaction. Dropping it leaves the transaction open, unless a statement was abandoned.
#[derive(Clone)]
pub struct Joined(Arc<Shared>);

struct Shared {
    client: Client,
    token: String,
    statements: OnceCell<Statements>,
}

impl Client {
    /// Joins the transaction of a token. If the token is malformed, or is not that of an open transaction, the
    /// statements fail with SQLSTATE 22023 or 25P01.
    pub fn join(&self, token: &str) -> Joined {
        Joined(Arc::new(Shared { client: self.clone(), token: token.to_owned(), statements: OnceCell::new() }))
    }

    /// A tower layer for a server. It puts a [`Joined`] into the extensions of each request that carries a token.
    pub fn join_layer(&self) -> JoinLayer {
        JoinLayer(self.clone())
    }
}

impl Joined {
    /// A resource, for statements within the transaction. One that fails keeps the originator from committing.
    pub fn on<'a>(&'a self, resource: &'a str) -> Resource<'a> {
        Resource::new(Scope::Joined(self), resource)
    }

    /// Makes sure that the transaction does not commit, and frees its locks. It fails if that is too late.
    pub async fn set_rollback_only(&self) -> Result<()> {
        Ok(self.0.client.links().call(v1::RollbackRequest { token: self.0.token.clone() }).await.map(drop)?)
    }

    /// The token, to hand on further.
    pub fn token(&self) -> &str {
        &self.0.token
    }

    /// A tower layer that sends [`Self::token`] with each request.
    pub fn layer(&self) -> SendLayer {
        SendLayer::new(&self.0.token)
    }

    pub(crate) async fn execute(&self, resource: String, statement: v1::Statement) -> Result<RowStream<'_>> {
        let Shared { client, token, statements } = &*self.0;
        let connect =
            async || Ok::<_, crate::Error>(Statements::new(client.links().connection().await?, token.clone()));
        let statements = statements.get_or_try_init(connect).await?;
        let started = statements.execute(resource, statement).await;
        if started.is_err() && statements.has_unreported_failure() {
            let _ = self.set_rollback_only().await;
        }
        started
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Some(statements) = self.statements.get_mut()
            && statements.unreported_failure().is_some()
        {
            statements.roll_back_in_background();
        }
    }
}

impl fmt::Debug for Joined {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Joined").finish_non_exhaustive()
    }
}

/// Sends one transaction's token with each request.
#[derive(Debug, Clone)]
pub struct SendLayer(HeaderValue);

impl SendLayer {
    pub(crate) fn new(token: &str) -> Self {
        // With no header at all, the receiver might do its work outside the transaction.
        let mut header = HeaderValue::from_str(token).unwrap_or(HeaderValue::from_static("malformed"));
        header.set_sensitive(true);
        Self(header)
    }
}

impl<S> Layer<S> for SendLayer {
    type Service = SendService<S>;

    fn layer(&self, inner: S) -> SendService<S> {
        SendService { inner, header: self.0.clone() }
    }
}

/// The service of a [`SendLayer`].
#[derive(Debug, Clone)]
pub struct SendService<S> {
    inner: S,
    header: HeaderValue,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for SendService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        request.headers_mut().insert(HEADER, self.header.clone());
        self.inner.call(request)
    }
}

/// Joins the transaction of each request that carries a token.
#[derive(Debug, Clone)]
pub struct JoinLayer(Client);

impl<S> Layer<S> for JoinLayer {
    type Service = JoinService<S>;

    fn layer(&self, inner: S) -> JoinService<S> {
        JoinService { inner, client: self.0.clone() }
    }
}

/// The service of a [`JoinLayer`].
#[derive(Debug, Clone)]
pub struct JoinService<S> {
    inner: S,
    client: Client,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for JoinService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        // A garbled header, or two, make a token that the coordinator refuses. They must not pass for none.
        let headers = request.headers().get_all(HEADER);
        let tokens: Vec<_> = headers.iter().map(|it| String::from_utf8_lossy(it.as_bytes())).collect();
        if !tokens.is_empty() {
            let joined = self.client.join(&tokens.join(","));
            request.extensions_mut().insert(joined);
        }
        self.inner.call(request)
    }
}
