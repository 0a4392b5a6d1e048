//! The real coordinator and three real nodes, on simulated disks, each with a clock of its own.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_coordinator::{Coordinator, LocalLog, NodeParticipant, Participant, Replayed, Retention};
use unanim_resource_manager::{EngineOptions, Node, Options, Technique};

use super::{Caller, Front, MemoryIndex, SimDisk, SimHost, Socket};

/// Servers go by number: the nodes, and then the coordinator.
pub const NODES: [&str; 3] = ["east", "west", "north"];
pub const COORDINATOR: usize = NODES.len();

pub struct World {
    pub rng: Rng,
    pub disks: [SimDisk; 4],
    pub sockets: [Socket; 3],
    pub front: Front,
    /// How far each clock is ahead, from the server's next start. If `None`, by up to 5 s, drawn at each start.
    pub skews: [Option<Duration>; 4],
    /// Each start draws a recovery technique.
    pub node_options: Options,
    pub retention: Retention,
    epoch: Instant,
}

impl World {
    /// With no server started.
    pub fn new(rng: &mut Rng) -> Self {
        let engine = EngineOptions { checkpoint_bytes: 4 << 10, segment_bytes: 2 << 10, ..Default::default() };
        Self {
            disks: [(); 4].map(|()| SimDisk::new(rng)),
            rng: rng.fork(),
            sockets: Default::default(),
            front: Front::default(),
            skews: [None; 4],
            node_options: Options { engine, ..Default::default() },
            retention: Retention { count: 20_000, segment_bytes: 2 << 10, ..Default::default() },
            epoch: Instant::now(),
        }
    }

    /// Starts all servers, and runs these statements on each node.
    pub async fn with(mut self, statements: &[&str]) -> Self {
        for server in 0..=COORDINATOR {
            self.start(server).await;
        }
        for (node, sql) in NODES.iter().flat_map(|node| statements.iter().map(move |sql| (node, sql))) {
            self.caller().alone(node, sql).await.unwrap();
        }
        self
    }

    fn host(&mut self, server: usize) -> Arc<SimHost> {
        let skew = self.skews[server].unwrap_or_else(|| Duration::from_nanos(self.rng.u64(..=5_000_000_000)));
        SimHost::ahead_by(self.epoch.elapsed() + skew, &mut self.rng)
    }

    /// The coordinator's, with its index lost.
    pub async fn open_log(&mut self) -> (LocalLog, Replayed, Arc<SimHost>) {
        let (disk, host) = (self.disks[COORDINATOR].handle(), self.host(COORDINATOR));
        let opened = LocalLog::open(disk, host.clone(), || Ok(Arc::new(MemoryIndex::default())), self.retention).await;
        opened.map(|(log, replayed)| (log, replayed, host)).unwrap()
    }

    pub async fn start(&mut self, server: usize) {
        if server != COORDINATOR {
            let (mut options, host) = (self.node_options, self.host(server));
            options.engine.technique =
                self.rng.choice([Technique::Deferred, Technique::Immediate, Technique::Combined]).unwrap();
            return self.sockets[server].listen(Node::open(self.disks[server].handle(), host, options).await.unwrap());
        }
        let (log, replayed, host) = self.open_log().await;
        let participant = |socket: &Socket| Arc::new(NodeParticipant::new(socket.clone())) as Arc<dyn Participant>;
        let resources = NODES.iter().map(|name| name.parse().unwrap()).zip(self.sockets.iter().map(participant));
        let coordinator = Coordinator::start(Box::new(log), replayed, resources.collect(), host, Default::default());
        *self.front.0.lock() = Some((coordinator, CancellationToken::new()));
    }

    pub fn cut_power(&mut self, server: usize) {
        self.disks[server] = self.disks[server].power_cut();
        if let Some(socket) = self.sockets.get(server) {
            socket.close();
        } else if let Some((coordinator, dead)) = self.front.0.lock().take() {
            dead.cancel();
            coordinator.halt();
        }
    }

    /// As a signal does. Its callers still get their answers.
    pub async fn stop_coordinator(&mut self) {
        let (coordinator, _) = self.front.0.lock().take().expect("the coordinator is up");
        coordinator.close().await.unwrap();
    }

    /// After a power cut.
    pub async fn restart(&mut self, server: usize) {
        self.cut_power(server);
        self.start(server).await;
    }

    pub fn caller(&self) -> Caller {
        self.front.caller().expect("the coordinator is up")
    }
}
