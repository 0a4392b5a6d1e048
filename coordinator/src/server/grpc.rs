//! Puts [`Connection`] behind tonic's generated server.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Streaming};
use unanim_proto::v1;
use unanim_proto::v1::coordinator_service_server::{CoordinatorService, CoordinatorServiceServer};
use unanim_rpc::{CoordinatorApi, Reply, Responses, serve, unary};

use super::Connection;
use crate::Coordinator;

struct Grpc {
    coordinator: Arc<Coordinator>,
    stop: CancellationToken,
}

impl Coordinator {
    /// The gRPC service. Its streams end when `stop` is cancelled.
    pub fn routes(self: &Arc<Self>, stop: CancellationToken) -> Routes {
        let service = CoordinatorServiceServer::new(Grpc { coordinator: self.clone(), stop });
        Routes::new(service.max_decoding_message_size(unanim_rpc::MESSAGE_BYTES_MAX))
    }
}

#[tonic::async_trait]
impl CoordinatorService for Grpc {
    async fn call(&self, request: Request<Streaming<v1::CallRequest>>) -> Reply<Responses<CoordinatorApi>> {
        Ok(Response::new(serve(Connection::open(self.coordinator.clone()), request.into_inner(), self.stop.clone())))
    }

    async fn begin(&self, request: Request<v1::BeginRequest>) -> Reply<v1::BeginResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn execute(&self, request: Request<v1::ExecuteRequest>) -> Reply<v1::ExecuteResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn enlist(&self, request: Request<v1::EnlistRequest>) -> Reply<v1::EnlistResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn rollback(&self, request: Request<v1::RollbackRequest>) -> Reply<v1::RollbackResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn savepoint(&self, request: Request<v1::SavepointRequest>) -> Reply<v1::SavepointResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn batch(&self, request: Request<v1::BatchRequest>) -> Reply<v1::BatchResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn reserve(&self, request: Request<v1::ReserveRequest>) -> Reply<v1::ReserveResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn outcome(&self, request: Request<v1::OutcomeRequest>) -> Reply<v1::OutcomeResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn abort(&self, request: Request<v1::AbortRequest>) -> Reply<v1::AbortResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn forget(&self, request: Request<v1::ForgetRequest>) -> Reply<v1::ForgetResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }
}
