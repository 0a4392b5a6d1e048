//! The part of a run in which things go wrong.

use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::etcd::LEASE;
use unanim_tests::sim::Fault as DiskFault;

use crate::cluster::{CLIENTS, COORDINATOR, Cluster, FIRST_NODE};
use crate::network::{Rates, any_time};
use crate::probes;
use crate::settings::pick;

/// It ends with whichever comes first.
const TRANSACTIONS: usize = 250;
const TIME: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    PowerCut,
    Blackout,
    CleanStop,
    Pause,
    Partition,
    ClockJump,
    Disk(DiskFault),
}

const FAULTS: [Fault; 10] = [
    Fault::Kill,
    Fault::PowerCut,
    Fault::Blackout,
    Fault::CleanStop,
    Fault::Pause,
    Fault::Partition,
    Fault::ClockJump,
    Fault::Disk(DiskFault::Crash),
    Fault::Disk(DiskFault::Full),
    Fault::Disk(DiskFault::FailedSync),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Repair {
    Start(usize),
    Resume(usize),
    Unblock(usize, usize),
}

struct Nemesis<'a> {
    cluster: &'a mut Cluster,
    rng: Rng,
    /// A run with only some kinds of fault gets deeper into those.
    faults: Vec<Fault>,
    /// A fault lasts up to two to the power of this, in milliseconds.
    length: u32,
    /// Whether some partitions outlast the pings.
    has_outages: bool,
    repairs: Vec<(Duration, Repair)>,
}

pub fn rage(cluster: &mut Cluster) {
    let mut rng = cluster.rng.fork();
    let [lost, late] = [(); 2].map(|()| pick(&mut rng, [0.0, 0.0, 0.001, 0.005]));
    let [repeated, reordered] = [(); 2].map(|()| pick(&mut rng, [0.0, 0.01, 0.1]));
    cluster.network.set_rates(Rates { lost, late, repeated, reordered });
    cluster.team.iter().for_each(|team| team.etcd.set_doubt(pick(&mut rng, [0.0, 0.01, 0.1])));
    let (faults, gap) = (FAULTS.into_iter().filter(|_| rng.bool()).collect(), rng.u32(8..=11));
    let (length, has_outages) = (pick(&mut rng, [5, 9, 13]), rng.u8(..3) == 0);
    let mut nemesis = Nemesis { cluster, faults, length, has_outages, repairs: Vec::new(), rng };
    if nemesis.cluster.team.is_some() && nemesis.rng.bool() {
        nemesis.outlast_a_lease();
    } else if !nemesis.cluster.settings.keeps_outcomes() && nemesis.rng.bool() {
        nemesis.outlast_the_outcomes();
    }
    let (end, mut next) = (nemesis.cluster.now + TIME, nemesis.cluster.now);
    let enough = nemesis.cluster.workload.begun() + TRANSACTIONS;
    while nemesis.cluster.now < end && nemesis.cluster.workload.begun() < enough {
        if nemesis.cluster.now >= next {
            nemesis.rng.choice(nemesis.faults.clone()).into_iter().for_each(|fault| nemesis.strike(fault));
            next = nemesis.cluster.now + any_time(&mut nemesis.rng, gap);
        }
        nemesis.step();
    }
    if nemesis.rng.u8(..4) == 0 {
        nemesis.strike(Fault::Blackout);
    }
    if cluster.team.is_some() && cluster.rng.bool() {
        lose_a_coordinator(cluster);
    }
}

/// For good, and perhaps without closing its connections.
fn lose_a_coordinator(cluster: &mut Cluster) {
    let second = cluster.etcd() + 1;
    cluster.mark(second, "is lost for good");
    probes::count("fault: a coordinator was lost for good");
    cluster.team.iter_mut().for_each(|team| team.has_lost_one = true);
    if cluster.rng.bool() { cluster.kill(second) } else { cluster.set_paused(second, true) }
}

impl Nemesis<'_> {
    fn step(&mut self) {
        for exit in self.cluster.step() {
            exit.check();
            let Some(fault) = exit.fault else { continue };
            self.cluster.mark(exit.machine, "has had a disk fault");
            probes::count(match fault {
                DiskFault::Crash => "fault: crash at a disk operation",
                DiskFault::Full => "fault: full disk",
                DiskFault::FailedSync => "fault: failed sync",
            });
            if !exit.had_recovered {
                probes::count("check: a recovery was cut short by its disk");
            }
            if self.rng.bool() {
                self.cluster.cut_power(exit.machine);
            }
        }
        for machine in 0..self.cluster.machines.len() {
            let is_waiting = self.repairs.iter().any(|(_, repair)| *repair == Repair::Start(machine));
            if !self.cluster.machines[machine].is_up() && !is_waiting {
                self.later(Repair::Start(machine));
            }
        }
        let now = self.cluster.now;
        for (_, repair) in self.repairs.extract_if(.., |(at, _)| *at <= now).collect::<Vec<_>>() {
            match repair {
                Repair::Start(machine) => self.restart(machine),
                Repair::Resume(machine) => self.cluster.set_paused(machine, false),
                Repair::Unblock(from, to) => self.cluster.network.set_blocked(from, to, false),
            }
        }
    }

    /// A coordinator at work is paused, or cut off from etcd, until the other has taken over. Among the other faults
    /// it would seldom live to come back.
    fn outlast_a_lease(&mut self) {
        let (etcd, begun) = (self.cluster.etcd(), self.rng.usize(5..40));
        let victim = pick(&mut self.rng, [COORDINATOR, etcd + 1]);
        self.run_until_begun(begun, TIME);
        self.cluster.mark(victim, "outlasts its lease");
        let back =
            self.cluster.now + LEASE + any_time(&mut self.rng, 11) + Duration::from_millis(self.rng.u64(..1_000));
        if self.rng.bool() {
            self.cluster.set_paused(victim, true);
            self.repairs.push((back, Repair::Resume(victim)));
        } else {
            self.cluster.network.set_blocked(victim, etcd, true);
            self.repairs.push((back, Repair::Unblock(victim, etcd)));
        }
        let enough = self.cluster.workload.begun() + TRANSACTIONS / 2;
        while self.cluster.now < back + Duration::from_millis(500) {
            // The time is spent on waiting, and not on thousands of transactions.
            self.cluster.set_paused(CLIENTS, self.cluster.workload.begun() > enough && self.cluster.now < back);
            self.step();
        }
    }

    /// A node at work loses its power, and stays away until outcomes have expired and the coordinator has restarted.
    /// Then only a decision that has not been retired can tell it how a branch ends.
    fn outlast_the_outcomes(&mut self) {
        let (victim, begun) = (self.rng.usize(FIRST_NODE..self.cluster.etcd()), self.rng.usize(5..40));
        self.run_until_begun(begun, TIME);
        self.cluster.mark(victim, "outlasts the outcomes");
        probes::count("fault: a node was away while outcomes expired");
        self.cluster.cut_power(victim);
        let (age, away) = (Duration::from_millis(2_500), (Duration::MAX, Repair::Start(victim)));
        self.repairs.push(away);
        for pause in [age, Duration::ZERO] {
            self.run_until_begun(self.cluster.workload.begun() + TRANSACTIONS / 4, age);
            self.cluster.set_paused(CLIENTS, true);
            let end = self.cluster.now + pause;
            while self.cluster.now < end {
                self.step();
            }
            self.cluster.set_paused(CLIENTS, false);
        }
        self.cluster.kill(COORDINATOR);
        self.repairs.retain(|repair| *repair != away);
    }

    fn run_until_begun(&mut self, transactions: usize, limit: Duration) {
        let deadline = self.cluster.now + limit;
        while self.cluster.workload.begun() < transactions && self.cluster.now < deadline {
            self.step();
        }
    }

    fn later(&mut self, repair: Repair) {
        self.repairs.push((self.cluster.now + any_time(&mut self.rng, self.length), repair));
    }

    fn restart(&mut self, machine: usize) {
        if let Some(Fault::Disk(fault)) = self.rng.choice(self.faults.clone()) {
            self.cluster.machines[machine].disk.plan(self.rng.u64(..30), fault);
        }
        self.cluster.start(machine);
    }

    fn strike(&mut self, fault: Fault) {
        let count = self.cluster.machines.len();
        let machine = if self.rng.u8(..8) == 0 { CLIENTS } else { self.rng.usize(self.cluster.servers()) };
        if !self.cluster.machines[machine].is_up() {
            return;
        }
        self.cluster.mark(machine, "is struck");
        match fault {
            Fault::Kill => {
                probes::count("fault: kill");
                self.cluster.kill(machine);
            }
            Fault::PowerCut | Fault::Blackout => {
                for machine in if let Fault::Blackout = fault { self.cluster.servers() } else { machine..machine + 1 } {
                    probes::count("fault: power cut");
                    self.cluster.cut_power(machine);
                }
            }
            Fault::CleanStop => {
                probes::count("fault: clean stop");
                self.cluster.machines[machine].ask_to_stop();
            }
            Fault::Pause => {
                probes::count("fault: pause");
                self.cluster.set_paused(machine, true);
                self.later(Repair::Resume(machine));
            }
            Fault::Partition => self.partition(machine, count),
            Fault::ClockJump => {
                probes::count("fault: clock jump");
                let range = Duration::from_millis(pick(&mut self.rng, [100, 5_000, 3_600_000]));
                self.cluster.machines[machine].set_skew(range.mul_f64(self.rng.f64()));
            }
            // It is counted if it strikes.
            Fault::Disk(fault) => self.cluster.machines[machine].disk.plan(self.rng.u64(..40), fault),
        }
    }

    fn partition(&mut self, machine: usize, count: usize) {
        let (outward, inward) = pick(&mut self.rng, [(true, false), (false, true), (true, true)]);
        probes::count(if outward && inward { "fault: partition" } else { "fault: one-way partition" });
        let outage = (self.has_outages && self.rng.u8(..4) == 0).then(|| Duration::from_secs(self.rng.u64(6..14)));
        for other in (0..count).filter(|&other| other != machine) {
            let links = [(machine, other, outward), (other, machine, inward)];
            for (from, to, _) in links.into_iter().filter(|(.., is_cut)| *is_cut) {
                self.cluster.network.set_blocked(from, to, true);
                match outage {
                    Some(time) => self.repairs.push((self.cluster.now + time, Repair::Unblock(from, to))),
                    None => self.later(Repair::Unblock(from, to)),
                }
            }
        }
    }
}
