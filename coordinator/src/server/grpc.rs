//! Puts [`Connection`] behind tonic's generated server.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Streaming};
use unanim_proto::v1;
use unanim_proto::v1::coordinator_service_server::{CoordinatorService, CoordinatorServiceServer, SERVICE_NAME};
use unanim_rpc::{Call, Caller, CoordinatorApi, PEER_HEADER, Reply, Responses, Site, serve, trace, unary};

use super::Connection;
use crate::{Coordinator, console};

struct Grpc {
    coordinator: Arc<Coordinator>,
    stop: CancellationToken,
}

impl Coordinator {
    /// What its port serves. The streams end when `stop` is cancelled.
    pub fn site(self: &Arc<Self>, stop: CancellationToken) -> Site {
        let service = CoordinatorServiceServer::new(Grpc { coordinator: self.clone(), stop });
        let grpc = Routes::new(service.max_decoding_message_size(unanim_rpc::MESSAGE_BYTES_MAX));
        Site { service: SERVICE_NAME, grpc, web: console::routes(self.clone()) }
    }
}

impl Grpc {
    async fn unary<C: Call<Api = CoordinatorApi>>(&self, request: Request<C>) -> Reply<C::Response> {
        unary(Connection::unary(self.coordinator.clone(), Caller::of(&request)), request).await
    }
}

/// Takes the trace context from the metadata, where instrumented clients put it, unless the message has one.
fn continue_trace<T>(request: &mut Request<T>, options: impl FnOnce(&mut T) -> &mut v1::BeginRequest) {
    let header = request.metadata().get(trace::HEADER).and_then(|value| value.to_str().ok()).map(str::to_owned);
    let traceparent = &mut options(request.get_mut()).traceparent;
    if traceparent.is_empty() {
        *traceparent = header.unwrap_or_default();
    }
}

#[tonic::async_trait]
impl CoordinatorService for Grpc {
    async fn call(&self, request: Request<Streaming<v1::CallRequest>>) -> Reply<Responses<CoordinatorApi>> {
        let connection = Connection::stream(self.coordinator.clone(), Caller::of(&request));
        let connection = if request.metadata().contains_key(PEER_HEADER) { connection.of_a_peer() } else { connection };
        Ok(Response::new(serve(connection, request.into_inner(), self.stop.clone())))
    }

    async fn begin(&self, mut request: Request<v1::BeginRequest>) -> Reply<v1::BeginResponse> {
        continue_trace(&mut request, |begin| begin);
        self.unary(request).await
    }

    async fn execute(&self, request: Request<v1::ExecuteRequest>) -> Reply<v1::ExecuteResponse> {
        self.unary(request).await
    }

    async fn enlist(&self, request: Request<v1::EnlistRequest>) -> Reply<v1::EnlistResponse> {
        self.unary(request).await
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        self.unary(request).await
    }

    async fn rollback(&self, request: Request<v1::RollbackRequest>) -> Reply<v1::RollbackResponse> {
        self.unary(request).await
    }

    async fn savepoint(&self, request: Request<v1::SavepointRequest>) -> Reply<v1::SavepointResponse> {
        self.unary(request).await
    }

    async fn batch(&self, mut request: Request<v1::BatchRequest>) -> Reply<v1::BatchResponse> {
        continue_trace(&mut request, |batch| batch.options.get_or_insert_default());
        self.unary(request).await
    }

    async fn reserve(&self, request: Request<v1::ReserveRequest>) -> Reply<v1::ReserveResponse> {
        self.unary(request).await
    }

    async fn outcome(&self, request: Request<v1::OutcomeRequest>) -> Reply<v1::OutcomeResponse> {
        self.unary(request).await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        self.unary(request).await
    }

    async fn abort(&self, request: Request<v1::AbortRequest>) -> Reply<v1::AbortResponse> {
        self.unary(request).await
    }

    async fn forget(&self, request: Request<v1::ForgetRequest>) -> Reply<v1::ForgetResponse> {
        self.unary(request).await
    }

    async fn resolve(&self, request: Request<v1::ResolveRequest>) -> Reply<v1::ResolveResponse> {
        self.unary(request).await
    }

    async fn abandon(&self, request: Request<v1::AbandonRequest>) -> Reply<v1::AbandonResponse> {
        self.unary(request).await
    }

    async fn accept(&self, request: Request<v1::AcceptRequest>) -> Reply<v1::AcceptResponse> {
        self.unary(request).await
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        self.unary(request).await
    }
}
