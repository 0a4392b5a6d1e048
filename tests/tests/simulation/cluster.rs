//! The real coordinator, nodes and client, each on a machine of its own, taking turns in one thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::join;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use unanim_client::Client;
use unanim_coordinator::etcd::{EtcdLog, Space};
use unanim_coordinator::{Coordinator, LocalLog, NodeParticipant, OutcomeIndex, Participant, ResourceName};
use unanim_proto::{Error, SqlState};
use unanim_resource_manager::Node;
use unanim_rpc::{CoordinatorApi, DRAIN_TIMEOUT, Link, Links, NodeApi};
use unanim_tests::history::Workload;
use unanim_tests::promise;
use unanim_tests::sim::{Fault, MemoryIndex};

use crate::etcd::{EtcdRoute, SimEtcd};
use crate::machine::{Environment, Machine};
use crate::network::{Network, any_time};
use crate::port::{Port, Route};
use crate::probes;
use crate::settings::Settings;
use crate::votes::Votes;

/// Machines go by number, and the nodes follow these two. With a shared log, etcd and a second coordinator come last.
pub const CLIENTS: usize = 0;
pub const COORDINATOR: usize = 1;
pub const FIRST_NODE: usize = 2;
const NAMES: [&str; 5] = ["clients", "coordinator", "node1", "node2", "node3"];
const LAST_NAMES: [&str; 2] = ["etcd", "second coordinator"];

/// A message that is sent during a turn arrives after it, so turns are short unless the network is idle.
const BUSY_TURN: Duration = Duration::from_millis(1);
const IDLE_TURN_MAX: Duration = Duration::from_millis(32);

pub struct Cluster {
    pub now: Duration,
    pub rng: Rng,
    pub settings: Settings,
    pub network: Network,
    pub machines: Vec<Machine>,
    pub workload: Arc<Workload>,
    pub front: Arc<Port<CoordinatorApi>>,
    pub nodes: Vec<(Arc<Port<NodeApi>>, Votes)>,
    pub team: Option<Team>,
    /// The index of outcomes, which is never synced, and an earlier state of it that a crash may bring back.
    index: Arc<MemoryIndex>,
    earlier_index: MemoryIndex,
    /// Of each machine's present process.
    has_listened: Vec<bool>,
    turn: Duration,
}

/// What two coordinators with a shared log add.
#[derive(Clone)]
pub struct Team {
    pub etcd: SimEtcd,
    second: Arc<Port<CoordinatorApi>>,
    /// Where each takes the other's calls.
    backs: [Arc<Port<CoordinatorApi>>; 2],
    /// If so, the second is not started again.
    pub has_lost_one: bool,
}

/// A process that has ended by itself.
pub struct Exit {
    pub machine: usize,
    name: &'static str,
    pub result: Result<(), Error>,
    /// What had struck its disk. After a crash it is left to the caller to cut the power.
    pub fault: Option<Fault>,
    pub had_recovered: bool,
}

impl Exit {
    pub fn check(&self) {
        let name = self.name;
        promise!(
            2,
            self.result.is_ok() || self.fault.is_some(),
            "the {name} does not run on a sound disk: {:?}",
            self.result
        );
    }
}

impl Cluster {
    /// With its servers started, and their tables made.
    pub fn new(mut rng: Rng, settings: Settings) -> Self {
        let network = Network::new(&mut rng, settings.network_latency_max);
        let etcd = FIRST_NODE + settings.mix.nodes.len();
        let count = etcd + if settings.is_shared { 2 } else { 0 };
        let team = settings.is_shared.then(|| Team {
            etcd: SimEtcd::new(rng.fork(), if settings.keeps_outcomes() { usize::MAX } else { 8 << 10 }),
            second: Port::new(&network, etcd + 1),
            backs: [COORDINATOR, etcd + 1].map(|machine| Port::new(&network, machine)),
            has_lost_one: false,
        });
        let mut machine = |_| {
            let skew = settings.skew_max.mul_f64(rng.f64());
            let machine = Machine::new(&mut rng, skew);
            machine.disk.set_latency_max(settings.disk_latency_max);
            machine
        };
        let mut cluster = Self {
            now: Duration::ZERO,
            machines: (0..count).map(&mut machine).collect(),
            workload: Arc::new(Workload::new(settings.mix.clone())),
            front: Port::new(&network, COORDINATOR),
            team,
            nodes: (FIRST_NODE..etcd).map(|machine| (Port::new(&network, machine), Votes::default())).collect(),
            index: Arc::default(),
            earlier_index: MemoryIndex::default(),
            has_listened: vec![false; count],
            turn: BUSY_TURN,
            rng,
            settings,
            network,
        };
        cluster.start_servers();
        let workload = cluster.workload.clone();
        cluster.as_client(async move |client| workload.create_tables(&client).await).unwrap();
        cluster
    }

    pub fn servers(&self) -> std::ops::Range<usize> {
        COORDINATOR..self.machines.len() - usize::from(self.team.as_ref().is_some_and(|it| it.has_lost_one))
    }

    /// The number of its machine, if there is one.
    pub fn etcd(&self) -> usize {
        FIRST_NODE + self.nodes.len()
    }

    fn name(&self, machine: usize) -> &'static str {
        machine.checked_sub(self.etcd()).map_or_else(|| NAMES[machine], |last| LAST_NAMES[last])
    }

    pub fn is_listening(&self, server: usize) -> bool {
        match &self.team {
            _ if server == COORDINATOR => self.front.is_open(),
            Some(team) if server == self.etcd() => team.etcd.is_up(),
            Some(team) if server > self.etcd() => team.second.is_open(),
            _ => self.nodes[server - FIRST_NODE].0.is_open(),
        }
    }

    /// Starts those that are down, and waits until all listen.
    pub fn start_servers(&mut self) {
        self.run_until("the servers to listen", |cluster| {
            for server in cluster.servers() {
                if !cluster.machines[server].is_up() {
                    cluster.start(server);
                }
            }
            cluster.servers().all(|server| cluster.is_listening(server))
        });
    }

    pub fn start(&mut self, machine: usize) {
        self.mark(machine, "starts");
        self.has_listened[machine] = false;
        match self.team.clone() {
            _ if machine == CLIENTS => self.start_clients(),
            Some(team) if machine == self.etcd() => {
                self.machines[machine].start(self.now, async move |it| {
                    team.etcd.serve(it.stop).await;
                    Ok(())
                });
            }
            Some(team) if machine == COORDINATOR || machine > self.etcd() => self.start_member(machine, team),
            None if machine == COORDINATOR => self.start_coordinator(),
            _ => self.start_node(machine),
        }
    }

    fn start_clients(&mut self) {
        let (workload, mut rng) = (self.workload.clone(), self.rng.fork());
        // Some share a connection, as the tasks of one application do.
        let first = self.client();
        let connections = [first.clone(), if self.team.is_some() { first } else { self.client() }];
        let clients: Vec<_> = (0..self.settings.clients).map(|it| (connections[it % 2].clone(), rng.fork())).collect();
        self.machines[CLIENTS].start(self.now, async move |_| {
            for (client, rng) in clients {
                let workload = workload.clone();
                tokio::spawn(async move { workload.run(&client, rng).await });
            }
            std::future::pending().await
        });
    }

    fn resources(&self, from: usize) -> BTreeMap<ResourceName, Arc<dyn Participant>> {
        let participant = |(port, _): &(Arc<_>, _)| {
            Arc::new(NodeParticipant::new(Route { from, port: Arc::clone(port) })) as Arc<dyn Participant>
        };
        let names = self.settings.mix.nodes.iter().map(|name| name.parse().unwrap());
        names.zip(self.nodes.iter().map(participant)).collect()
    }

    /// One that is fenced ends, and is started again as any other.
    fn start_member(&mut self, from: usize, Team { etcd, second, backs, .. }: Team) {
        let (resources, index) = (self.resources(from), usize::from(from != COORDINATOR));
        let (front, back) = ([self.front.clone(), second][index].clone(), backs[index].clone());
        let space =
            Space::new(Arc::new(EtcdRoute { etcd, network: self.network.clone(), from, to: self.etcd() }), "log");
        let dial = move |address: &str, _| {
            Ok(Link::new(Route { from, port: backs[address.parse::<usize>().unwrap()].clone() }))
        };
        let Settings { retention, coordinator: options, .. } = self.settings;
        self.machines[from].start(self.now, async move |Environment { host, stop, .. }| {
            let (log, replayed) = loop {
                match EtcdLog::join(space.clone(), &index.to_string(), retention.age, host.clone()).await {
                    Err(error) if error.sqlstate() == SqlState::UNREACHABLE => sleep(Duration::from_millis(200)).await,
                    joined => break joined?,
                }
            };
            let coordinator =
                Coordinator::start_among(Box::new(dial), Box::new(log), replayed, resources, host, options);
            let open = || unanim_coordinator::Connection::open(coordinator.clone());
            let serving = join(front.serve(open, stop.clone()), back.serve(|| open().of_a_peer(), stop.clone()));
            match serve_until_stopped(serving.map(drop), coordinator.failed(), &stop).await {
                Err(error) if error.sqlstate() == SqlState::UNREACHABLE => probes::count("path: a run was fenced"),
                result => result?,
            }
            coordinator.close().await
        });
    }

    fn start_coordinator(&mut self) {
        let resources = self.resources(COORDINATOR);
        let (port, index) = (self.front.clone(), self.index.clone() as Arc<dyn OutcomeIndex>);
        let Settings { retention, coordinator: options, .. } = self.settings;
        self.machines[COORDINATOR].start(self.now, async move |Environment { disk, host, stop }| {
            let (log, replayed) = LocalLog::open(disk.handle(), host.clone(), || Ok(index), retention).await?;
            let coordinator = Coordinator::start(Box::new(log), replayed, resources, host, options);
            let serving = port.serve(|| unanim_coordinator::Connection::open(coordinator.clone()), stop.clone());
            serve_until_stopped(serving, coordinator.failed(), &stop).await.and(coordinator.close().await)
        });
    }

    fn start_node(&mut self, machine: usize) {
        let (port, votes) = self.nodes[machine - FIRST_NODE].clone();
        let options = *self.rng.choice(&self.settings.nodes).unwrap();
        self.machines[machine].start(self.now, async move |Environment { disk, host, stop }| {
            let node = Node::open(disk.handle(), host, options).await?;
            votes.check(node.clone()).await?;
            let serving = port.serve(|| votes.watch(node.clone()), stop.clone());
            serve_until_stopped(serving, node.failed(), &stop).await.and(node.close().await)
        });
    }

    fn client(&self) -> Client {
        let ports = [&self.front].into_iter().chain(self.team.as_ref().map(|team| &team.second));
        // Across coordinators, a transaction is promised to see only the commits of its own client.
        self.team.iter().for_each(|_| self.workload.change_client());
        Client::over(Links::new(ports.map(|port| Link::new(Route { from: CLIENTS, port: port.clone() })).collect()))
    }

    /// Runs `work` as the only client, and the cluster until it has ended.
    pub fn as_client<T: Send + 'static, F>(&mut self, work: impl FnOnce(Client) -> F) -> T
    where
        F: Future<Output = T> + Send + 'static,
    {
        let result = self.spawn_client(work);
        self.run_until("a client to finish", |_| result.lock().is_some());
        self.kill(CLIENTS);
        result.lock().take().unwrap()
    }

    pub fn spawn_client<T: Send + 'static, F>(&mut self, work: impl FnOnce(Client) -> F) -> Arc<Mutex<Option<T>>>
    where
        F: Future<Output = T> + Send + 'static,
    {
        let (working, result) = (work(self.client()), Arc::new(Mutex::new(None)));
        let slot = result.clone();
        self.machines[CLIENTS].start(self.now, async move |_| {
            *slot.lock() = Some(working.await);
            std::future::pending().await
        });
        result
    }

    /// Gives each machine a turn, and returns the processes that have ended.
    pub fn step(&mut self) -> Vec<Exit> {
        let is_busy = self.network.advance(self.now);
        self.turn = if is_busy { BUSY_TURN } else { (self.turn + BUSY_TURN).min(IDLE_TURN_MAX) };
        let (from, mut exits) = (self.now, Vec::new());
        self.now += self.turn;
        for index in 0..self.machines.len() {
            let name = self.name(index);
            probes::set_place(self.now, name);
            let machine = &mut self.machines[index];
            let result = machine.run(from, self.now);
            let fault = machine.disk.struck();
            if let Some(result) = result.or((fault == Some(Fault::Crash)).then_some(Ok(()))) {
                probes::note(&format!("ends: {result:?}"));
                exits.push(Exit { machine: index, name, result, fault, had_recovered: self.has_listened[index] });
                self.kill(index);
            }
            self.has_listened[index] |= index != CLIENTS && self.is_listening(index);
        }
        if self.rng.u8(..200) == 0 {
            self.earlier_index = self.index.copy();
        }
        exits
    }

    pub fn run_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + Duration::from_secs(120);
        while !holds(self) {
            promise!(5, self.now < deadline, "waited in vain for {what}");
            self.step().iter().for_each(Exit::check);
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.run_until("time to pass", |cluster| cluster.now >= end);
    }

    pub fn kill(&mut self, machine: usize) {
        self.machines[machine].kill();
        self.network.set_paused(machine, false);
        if machine == COORDINATOR {
            match self.rng.u8(..4) {
                0 => (self.index, self.earlier_index) = Default::default(),
                1 => self.index = Arc::new(self.earlier_index.copy()),
                _ => {}
            }
        }
    }

    pub fn cut_power(&mut self, machine: usize) {
        self.network.silence(machine, any_time(&mut self.rng, 10));
        self.machines[machine].cut_power();
        self.kill(machine);
    }

    pub fn set_paused(&mut self, machine: usize, is_paused: bool) {
        self.machines[machine].is_paused = is_paused;
        self.network.set_paused(machine, is_paused);
    }

    /// Notes something in the trace, under a machine's name.
    pub fn mark(&self, machine: usize, what: &str) {
        probes::set_place(self.now, self.name(machine));
        probes::note(what);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.machines.iter_mut().for_each(Machine::kill);
        self.network.dismantle();
    }
}

/// As the binary does, it stops taking calls when it is asked to or its disk fails.
async fn serve_until_stopped(
    serving: impl Future<Output = ()>,
    failed: impl Future<Output = Error>,
    stop: &CancellationToken,
) -> Result<(), Error> {
    let mut serving = std::pin::pin!(serving);
    let result = tokio::select! {
        biased;
        error = failed => Err(error),
        () = stop.cancelled() => Ok(()),
        () = &mut serving => unreachable!("it serves until it is stopped"),
    };
    stop.cancel();
    let _ = timeout(DRAIN_TIMEOUT, serving).await;
    result
}
