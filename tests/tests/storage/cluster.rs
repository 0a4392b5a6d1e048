//! The real coordinator and two real nodes through power cuts, which unlike kill -9 reveal a missing sync.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use unanim_coordinator::{Connection, Coordinator, LocalLog, NodeParticipant, Participant, Retention};
use unanim_proto::{Error, Outcome, Value, v1};
use unanim_resource_manager::{EngineOptions, Node, Technique};
use unanim_rpc::{Call, CoordinatorApi, Service};
use unanim_tests::sim::{MemoryIndex, SimDisk, SimHost, Socket};

use crate::for_seeds;

const NODES: [&str; 2] = ["east", "west"];

/// The running coordinator, and a token that is cancelled when it dies.
type Front = Arc<Mutex<Option<(Arc<Coordinator>, CancellationToken)>>>;

struct World {
    rng: Rng,
    /// The nodes', and then the coordinator's.
    disks: [SimDisk; 3],
    sockets: [Socket; 2],
    front: Front,
}

impl World {
    async fn start(&mut self, server: usize) {
        let (disk, host) = (self.disks[server].handle(), SimHost::new(&mut self.rng));
        if let Some(socket) = self.sockets.get(server) {
            let technique = self.rng.choice([Technique::Deferred, Technique::Immediate, Technique::Combined]).unwrap();
            let engine =
                EngineOptions { technique, checkpoint_bytes: 4 << 10, segment_bytes: 2 << 10, ..Default::default() };
            return socket.listen(
                Node::open(disk, host, unanim_resource_manager::Options { engine, ..Default::default() })
                    .await
                    .unwrap(),
            );
        }
        let retention = Retention { count: 2_000, segment_bytes: 2 << 10, ..Default::default() };
        let (log, replayed) =
            LocalLog::open(disk, host.clone(), || Ok(Arc::new(MemoryIndex::default())), retention).await.unwrap();
        let participant = |socket: &Socket| Arc::new(NodeParticipant::new(socket.clone())) as Arc<dyn Participant>;
        let resources =
            NODES.iter().map(|name| name.parse().unwrap()).zip(self.sockets.iter().map(participant)).collect();
        let coordinator = Coordinator::start(Box::new(log), replayed, resources, host, Default::default());
        *self.front.lock() = Some((coordinator, CancellationToken::new()));
    }

    fn cut_power(&mut self, server: usize) {
        self.disks[server] = self.disks[server].power_cut();
        if let Some(socket) = self.sockets.get(server) {
            socket.close();
        } else if let Some((coordinator, dead)) = self.front.lock().take() {
            dead.cancel();
            coordinator.halt();
        }
    }
}

struct Caller {
    connection: Connection,
    dead: CancellationToken,
}

impl Caller {
    fn to(front: &Front) -> Option<Self> {
        front.lock().clone().map(|(coordinator, dead)| Self { connection: Connection::open(coordinator), dead })
    }

    /// `None` if the coordinator died first.
    async fn call<C: Call<Api = CoordinatorApi>>(&self, request: C) -> Option<Result<C::Response, Error>> {
        let answer =
            self.connection.call(request.into_request(), CancellationToken::new(), unanim_rpc::Parts::collected());
        let answer = self.dead.run_until_cancelled(answer).await.filter(|_| !self.dead.is_cancelled())?;
        Some(answer.map(|response| C::from_response(response).unwrap()))
    }

    async fn execute(&self, transaction: &str, resource: &str, sql: String) -> Option<Vec<i64>> {
        let statement = Some(v1::Statement { sql, ..Default::default() });
        let request =
            v1::ExecuteRequest { transaction: transaction.to_owned(), resource: resource.to_owned(), statement };
        let values = self.call(request).await?.ok()?.result?.rows.into_iter().flat_map(|row| row.values);
        Some(
            values
                .map(|value| if let Value::Integer(number) = value.try_into().unwrap() { number } else { panic!() })
                .collect(),
        )
    }

    /// Writes `id` on the first `writers` nodes, and reads on the other.
    async fn write(&self, id: i64, writers: usize) -> Outcome {
        let work = async {
            let transaction = self.call(v1::BeginRequest::default()).await?.ok()?.transaction;
            for (index, node) in NODES.iter().enumerate() {
                let sql = if index < writers {
                    format!("INSERT INTO done VALUES ({id})")
                } else {
                    format!("SELECT id FROM done WHERE id = {id}")
                };
                self.execute(&transaction, node, sql).await?;
            }
            Some(transaction)
        };
        let Some(transaction) = work.await else { return Outcome::RolledBack };
        match self.call(v1::CommitRequest { transaction }).await {
            Some(Ok(_)) => {
                let seen = self.execute("", NODES[writers - 1], format!("SELECT id FROM done WHERE id = {id}")).await;
                assert_ne!(seen, Some(Vec::new()), "an acknowledged commit is not visible");
                Outcome::Committed
            }
            Some(Err(error)) => error.outcome().unwrap(),
            None => Outcome::Unknown,
        }
    }
}

async fn client(front: Front, mut rng: Rng, stop: CancellationToken) -> Vec<(i64, usize, Outcome)> {
    let mut told = Vec::new();
    while !stop.is_cancelled() {
        if let Some(caller) = Caller::to(&front) {
            let (id, writers) = (rng.i64(0..i64::MAX), rng.choice([1, 2, 2]).unwrap());
            told.push((id, writers, caller.write(id, writers).await));
        }
        sleep(Duration::from_millis(rng.u64(1..5))).await;
    }
    told
}

async fn run(mut rng: Rng) -> Vec<(i64, usize, Outcome)> {
    let disks = [(); 3].map(|()| SimDisk::new(&mut rng));
    let mut world = World { rng: rng.fork(), disks, sockets: Default::default(), front: Front::default() };
    for server in 0..3 {
        world.start(server).await;
    }
    for node in NODES {
        let create = "CREATE TABLE done (id BIGINT PRIMARY KEY)".to_owned();
        Caller::to(&world.front).unwrap().execute("", node, create).await.unwrap();
    }

    let stop = CancellationToken::new();
    let clients: JoinSet<_> = (0..4).map(|_| client(world.front.clone(), rng.fork(), stop.clone())).collect();
    for _ in 0..10 {
        sleep(Duration::from_millis(rng.u64(..120))).await;
        let mut victims = rng.choose_multiple(0..3, world.rng.usize(1..=3));
        victims.iter().for_each(|&server| world.cut_power(server));
        rng.shuffle(&mut victims);
        for server in victims {
            sleep(Duration::from_millis(rng.u64(..30))).await;
            world.start(server).await;
        }
    }
    stop.cancel();
    let told = clients.join_all().await.concat();

    sleep(Duration::from_secs(5)).await;
    let caller = Caller::to(&world.front).unwrap();
    let status = caller.call(v1::StatusRequest::default()).await.unwrap().unwrap();
    assert!(
        status.active + status.committing == 0 && status.resources.iter().all(|it| it.reachable && it.in_doubt == 0),
        "{status:?}"
    );
    let mut stored = Vec::new();
    for node in NODES {
        let ids = caller.execute("", node, "SELECT id FROM done FOR UPDATE NOWAIT".to_owned()).await;
        stored.push(BTreeSet::from_iter(ids.expect("no lock is left")));
    }
    for (id, writers, outcome) in &told {
        let landed = stored[0].contains(id);
        assert_eq!(stored[1].contains(id), landed && *writers == 2, "{id} is split");
        assert!(
            *outcome == Outcome::Unknown || landed == (*outcome == Outcome::Committed),
            "{id} was reported {outcome}"
        );
    }
    told
}

#[test]
fn no_transaction_is_split_lost_or_misreported() {
    let mut outcomes = BTreeMap::<_, usize>::new();
    for_seeds(30, async |rng| {
        run(rng).await.iter().for_each(|(.., it)| *outcomes.entry(it.to_string()).or_default() += 1)
    });
    println!("{outcomes:?}");
    assert_eq!(outcomes.len(), 3, "some outcome never occurred: {outcomes:?}");
}

#[test]
fn one_seed_gives_one_run() {
    let mut runs = [Vec::new(), Vec::new()];
    for history in &mut runs {
        for_seeds(2, async |rng| history.push(run(rng).await));
    }
    assert_eq!(runs[0], runs[1]);
}
