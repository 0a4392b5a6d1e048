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
    type CallStream = Responses<CoordinatorApi>;

    async fn call(&self, request: Request<Streaming<v1::CallRequest>>) -> Reply<Self::CallStream> {
        Ok(Response::new(serve(Connection::open(self.coordinator.clone()), request.into_inner(), self.stop.clone())))
    }

    async fn begin(&self, request: Request<v1::BeginRequest>) -> Reply<v1::BeginResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn execute(&self, request: Request<v1::ExecuteRequest>) -> Reply<v1::ExecuteResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::CommitResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn rollback(&self, request: Request<v1::RollbackRequest>) -> Reply<v1::RollbackResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        unary(Connection::unary(self.coordinator.clone()), request).await
    }
}
