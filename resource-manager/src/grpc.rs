//! Puts [`Connection`] behind tonic's generated server.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Streaming};
use unanim_proto::v1;
use unanim_proto::v1::node_service_server::{NodeService, NodeServiceServer, SERVICE_NAME};
use unanim_rpc::{Call, Caller, NodeApi, Reply, Responses, Site, serve, unary};

use crate::{Connection, Node};

struct Grpc {
    node: Arc<Node>,
    stop: CancellationToken,
}

impl Node {
    /// What its port serves. The streams end when `stop` is cancelled.
    pub fn site(self: &Arc<Self>, stop: CancellationToken) -> Site {
        let service = NodeServiceServer::new(Grpc { node: self.clone(), stop });
        let grpc = Routes::new(service.max_decoding_message_size(unanim_rpc::MESSAGE_BYTES_MAX));
        Site { service: SERVICE_NAME, grpc, web: Default::default() }
    }
}

impl Grpc {
    async fn unary<C: Call<Api = NodeApi>>(&self, request: Request<C>) -> Reply<C::Response> {
        unary(Connection::unary(self.node.clone(), Caller::of(&request)), request).await
    }
}

#[tonic::async_trait]
impl NodeService for Grpc {
    async fn node_call(&self, request: Request<Streaming<v1::NodeCallRequest>>) -> Reply<Responses<NodeApi>> {
        let connection = Connection::stream(self.node.clone(), Caller::of(&request));
        Ok(Response::new(serve(connection, request.into_inner(), self.stop.clone())))
    }

    async fn xa_start(&self, request: Request<v1::XaStartRequest>) -> Reply<v1::XaStartResponse> {
        self.unary(request).await
    }

    async fn xa_execute(&self, request: Request<v1::XaExecuteRequest>) -> Reply<v1::XaExecuteResponse> {
        self.unary(request).await
    }

    async fn xa_end(&self, request: Request<v1::XaEndRequest>) -> Reply<v1::XaEndResponse> {
        self.unary(request).await
    }

    async fn xa_prepare(&self, request: Request<v1::XaPrepareRequest>) -> Reply<v1::XaPrepareResponse> {
        self.unary(request).await
    }

    async fn xa_commit(&self, request: Request<v1::XaCommitRequest>) -> Reply<v1::XaCommitResponse> {
        self.unary(request).await
    }

    async fn xa_rollback(&self, request: Request<v1::XaRollbackRequest>) -> Reply<v1::XaRollbackResponse> {
        self.unary(request).await
    }

    async fn xa_recover(&self, request: Request<v1::XaRecoverRequest>) -> Reply<v1::XaRecoverResponse> {
        self.unary(request).await
    }

    async fn xa_forget(&self, request: Request<v1::XaForgetRequest>) -> Reply<v1::XaForgetResponse> {
        self.unary(request).await
    }

    async fn xa_rollback_to(&self, request: Request<v1::XaRollbackToRequest>) -> Reply<v1::XaRollbackToResponse> {
        self.unary(request).await
    }

    async fn xa_force(&self, request: Request<v1::XaForceRequest>) -> Reply<v1::XaForceResponse> {
        self.unary(request).await
    }

    async fn xa_outcome(&self, request: Request<v1::XaOutcomeRequest>) -> Reply<v1::XaOutcomeResponse> {
        self.unary(request).await
    }

    async fn waits(&self, request: Request<v1::WaitsRequest>) -> Reply<v1::WaitsResponse> {
        self.unary(request).await
    }

    async fn break_wait(&self, request: Request<v1::BreakWaitRequest>) -> Reply<v1::BreakWaitResponse> {
        self.unary(request).await
    }

    async fn autocommit(&self, request: Request<v1::AutocommitRequest>) -> Reply<v1::AutocommitResponse> {
        self.unary(request).await
    }
}
