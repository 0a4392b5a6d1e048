//! Streams to a node within the process.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use unanim_proto::v1;
use unanim_resource_manager::{Connection, Node};
use unanim_rpc::{Connector, NodeApi};

type Listener = (Arc<Node>, CancellationToken);

/// An address that a node can listen on.
#[derive(Clone, Default)]
pub struct Socket(Arc<Mutex<Option<Listener>>>);

impl Socket {
    pub fn listen(&self, node: Arc<Node>) {
        *self.0.lock() = Some((node, CancellationToken::new()));
    }

    /// Breaks every stream, and loses what was on its way.
    pub fn close(&self) {
        if let Some((_, broken)) = self.0.lock().take() {
            broken.cancel();
        }
    }
}

#[async_trait]
impl Connector<NodeApi> for Socket {
    fn address(&self) -> &str {
        "simulated"
    }

    async fn connect(
        &self,
        frames: mpsc::Receiver<v1::NodeCallRequest>,
    ) -> Result<BoxStream<'static, Result<v1::NodeCallResponse, String>>, String> {
        let (node, broken) = self.0.lock().clone().ok_or("connection refused")?;
        let responses = unanim_rpc::serve(Connection::open(node), ReceiverStream::new(frames).map(Ok), broken.clone());
        Ok(responses
            .map(|frame| frame.map_err(|status| status.to_string()))
            .take_until(broken.cancelled_owned())
            .boxed())
    }
}
