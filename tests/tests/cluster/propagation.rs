//! One transaction in the hands of two services.

use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Status};
use tower_layer::Layer;
use unanim_client::{Client, Joined, Outcome, Protocol};
use unanim_proto::v1;
use unanim_proto::v1::node_service_client::NodeServiceClient;
use unanim_proto::v1::node_service_server::{NodeService, NodeServiceServer};
use unanim_rpc::{CoordinatorApi, GrpcConnector, Link};
use unanim_tests::{Bed, PATIENCE, within};

use crate::client::{ADD, balances, connected};

/// Any gRPC service would do. This one credits an account in its caller's transaction.
struct Creditor;

#[tonic::async_trait]
impl NodeService for Creditor {
    async fn xa_start(&self, request: Request<v1::XaStartRequest>) -> Result<Response<v1::XaStartResponse>, Status> {
        let tx = request.extensions().get::<Joined>().ok_or(Status::invalid_argument("no transaction"))?;
        tx.on("west").execute(ADD, (10, 1)).await?;
        Ok(Response::new(v1::XaStartResponse {}))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_layers_carry_a_transaction_to_another_service() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let (listener, other) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Client::connect(&cluster.coordinator.address).await.unwrap());
    let channel = Channel::from_shared(format!("http://{}", listener.local_addr().unwrap())).unwrap().connect_lazy();
    let server = Server::builder().layer(other.join_layer()).add_service(NodeServiceServer::new(Creditor));
    tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));

    for (amount, expected) in [(500, [100, 100]), (10, [90, 110])] {
        let transfer = client.transact(async |tx| {
            NodeServiceClient::new(tx.layer().layer(channel.clone()))
                .xa_start(v1::XaStartRequest::default())
                .await
                .unwrap();
            tx.on("east").execute(ADD, (-amount, 1)).await
        });
        assert_eq!((transfer.await.is_ok(), balances(&cluster)), (amount == 10, expected));
    }
    let mut garbled = Request::new(v1::XaStartRequest::default());
    garbled.metadata_mut().insert(unanim_client::propagation::HEADER, "nonsense".parse().unwrap());
    for (request, message) in
        [(garbled, "that is not a transaction's token"), (Request::new(Default::default()), "no transaction")]
    {
        assert_eq!(NodeServiceClient::new(channel.clone()).xa_start(request).await.unwrap_err().message(), message);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_can_stop_the_commit() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let mut holder = cluster.west.shell();
    for way in ["marks", "fails", "fails unseen", "is still running"] {
        let tx = client.begin().await.unwrap();
        tx.on("east").execute(ADD, (-10, 1)).await.unwrap();
        let joined = client.join(tx.token());
        match way {
            "marks" => joined.set_rollback_only().await.unwrap(),
            "fails" => drop(joined.on("west").execute(ADD, (-500, 1)).await.unwrap_err()),
            "fails unseen" => drop(joined.on("west").execute(ADD, ("9".repeat(33 << 20), 1)).await.unwrap_err()),
            _ => {
                holder.run("LOCK TABLES acct WRITE");
                let joined = joined.clone();
                tokio::spawn(async move { joined.on("west").execute(ADD, (10, 1)).await });
                within(PATIENCE, "the wait", || (holder.lock_waits() == 1).then_some(()));
            }
        }
        assert_eq!(tx.commit().await.unwrap_err().outcome(), Some(Outcome::RolledBack), "{way}");
        holder.run("UNLOCK TABLES");
        assert_eq!(balances(&cluster), [100, 100], "{way}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_originator_commits_and_a_wrong_token_changes_nothing() {
    let bed = Bed::default();
    let (cluster, client) = connected(&bed).await;
    let link = Link::<CoordinatorApi>::new(GrpcConnector::new(&cluster.coordinator.address).unwrap());
    let tx = client.begin().await.unwrap();
    let (shared, forged) = (tx.token().to_owned(), format!("{}.{:032}", tx.id(), 0));
    client.join(&shared).on("west").execute(ADD, (10, 1)).await.unwrap();

    let code = |error: unanim_rpc::CallError| unanim_client::Error::from(error).sqlstate().to_string();
    for (token, sqlstate) in [(&*shared, "42501"), (&forged, "25P01"), (tx.id(), "22023"), ("", "22023")] {
        assert_eq!(code(link.call(v1::CommitRequest { token: token.to_owned() }).await.unwrap_err()), sqlstate);
        let savepoint = v1::SavepointRequest { token: token.to_owned(), ..Default::default() };
        assert_eq!(code(link.call(savepoint).await.unwrap_err()), sqlstate);
        if token != shared {
            assert_eq!(client.join(token).on("east").execute(ADD, (1, 1)).await.unwrap_err().sqlstate(), sqlstate);
            assert_eq!(client.join(token).set_rollback_only().await.unwrap_err().sqlstate(), sqlstate);
        }
    }
    assert_eq!(tx.commit().await, Ok(Protocol::OnePhase));
    assert_eq!(client.join(&shared).on("east").execute(ADD, (1, 1)).await.unwrap_err().sqlstate(), "25P01");
    assert_eq!(client.join(&shared).set_rollback_only().await.unwrap_err().sqlstate(), "25P01");
    assert_eq!(balances(&cluster), [100, 110]);
}
