//! Puts [`Connection`] behind tonic's generated server.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Streaming};
use unanim_proto::v1;
use unanim_proto::v1::node_service_server::{NodeService, NodeServiceServer};
use unanim_rpc::{NodeApi, Reply, Responses, serve, unary};

use crate::{Connection, Node};

struct Grpc {
    node: Arc<Node>,
    stop: CancellationToken,
}

impl Node {
    /// The gRPC service. Its streams end when `stop` is cancelled.
    pub fn routes(self: &Arc<Self>, stop: CancellationToken) -> Routes {
        let service = NodeServiceServer::new(Grpc { node: self.clone(), stop });
        Routes::new(service.max_decoding_message_size(unanim_rpc::MESSAGE_BYTES_MAX))
    }
}

#[tonic::async_trait]
impl NodeService for Grpc {
    async fn node_call(&self, request: Request<Streaming<v1::NodeCallRequest>>) -> Reply<Responses<NodeApi>> {
        Ok(Response::new(serve(Connection::open(self.node.clone()), request.into_inner(), self.stop.clone())))
    }

    async fn xa_start(&self, request: Request<v1::XaStartRequest>) -> Reply<v1::XaStartResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_execute(&self, request: Request<v1::XaExecuteRequest>) -> Reply<v1::XaExecuteResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_end(&self, request: Request<v1::XaEndRequest>) -> Reply<v1::XaEndResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_prepare(&self, request: Request<v1::XaPrepareRequest>) -> Reply<v1::XaPrepareResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_commit(&self, request: Request<v1::XaCommitRequest>) -> Reply<v1::XaCommitResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_rollback(&self, request: Request<v1::XaRollbackRequest>) -> Reply<v1::XaRollbackResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_recover(&self, request: Request<v1::XaRecoverRequest>) -> Reply<v1::XaRecoverResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_forget(&self, request: Request<v1::XaForgetRequest>) -> Reply<v1::XaForgetResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_rollback_to(&self, request: Request<v1::XaRollbackToRequest>) -> Reply<v1::XaRollbackToResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_force(&self, request: Request<v1::XaForceRequest>) -> Reply<v1::XaForceResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn xa_outcome(&self, request: Request<v1::XaOutcomeRequest>) -> Reply<v1::XaOutcomeResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn waits(&self, request: Request<v1::WaitsRequest>) -> Reply<v1::WaitsResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn break_wait(&self, request: Request<v1::BreakWaitRequest>) -> Reply<v1::BreakWaitResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }

    async fn autocommit(&self, request: Request<v1::AutocommitRequest>) -> Reply<v1::AutocommitResponse> {
        unary(Connection::unary(self.node.clone()), request).await
    }
}
