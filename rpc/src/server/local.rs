use async_trait::async_trait;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use unanim_proto::Error;

use super::{Service, serve};
use crate::grpc::in_bursts;
use crate::{Api, Connector};

/// Reaches a server in the same process without the network, so there is no link to secure.
pub struct LocalConnector<F> {
    /// Where others reach the server.
    pub address: String,
    /// Makes the server's end of a stream.
    pub open: F,
}

#[async_trait]
impl<A: Api, S: Service<Api = A>, F: Fn() -> S + Send + Sync + 'static> Connector<A> for LocalConnector<F> {
    fn address(&self) -> &str {
        &self.address
    }

    async fn connect(
        &self,
        frames: mpsc::Receiver<A::RequestFrame>,
    ) -> Result<BoxStream<'static, Result<A::ResponseFrame, String>>, Error> {
        let responses = serve((self.open)(), in_bursts(frames).map(Ok), CancellationToken::new());
        Ok(responses.map_err(|status| status.message().to_owned()).boxed())
    }
}
