//! Streams between machines, which behave as TCP with pings does on a bad network.
//!
//! A message that is lost takes its stream with it, at once or in silence. What was sent arrives even if its sender
//! has since died or given up, and so can be overtaken by all that is sent on a newer stream.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use unanim_rpc::{PING_AFTER, PING_TIMEOUT, SERVER_PING_TIMEOUT};

use crate::probes;

/// The share of messages that each fault strikes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rates {
    pub lost: f64,
    pub late: f64,
    pub repeated: f64,
    pub reordered: f64,
}

/// What may happen to a message beyond what TCP would do to it.
#[derive(Clone, Copy, Default)]
pub struct Liberties {
    pub repeat: bool,
    pub reorder: bool,
}

pub type Delivery = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone)]
pub struct Network(Arc<Mutex<State>>);

struct State {
    now: Duration,
    rng: Rng,
    rates: Rates,
    latency_max: u64,
    streams: Vec<Arc<Mutex<Stream>>>,
    /// From one machine to another.
    blocked: BTreeSet<(usize, usize)>,
    paused: BTreeSet<usize>,
}

struct Stream {
    /// The caller's, and the server's.
    ends: [End; 2],
    rng: Rng,
}

struct End {
    machine: usize,
    closed: CancellationToken,
    /// What is on its way here, in order.
    inbox: VecDeque<Message>,
    /// Those that have had their turn, and lag behind.
    strays: Vec<Message>,
    /// Nothing gets here before then, not even word that the other end has closed.
    silent_until: Duration,
    /// When its pings were last answered, and how long it bears that they are not.
    answered: Duration,
    patience: Duration,
}

struct Message {
    due: Duration,
    /// How long after its turn it arrives.
    lag: Duration,
    delivery: Delivery,
}

/// One end of a stream. Dropping it closes it.
pub struct Socket {
    network: Network,
    stream: Arc<Mutex<Stream>>,
    side: usize,
    pub closed: CancellationToken,
}

impl Network {
    pub fn new(rng: &mut Rng, latency_max: u64) -> Self {
        let (streams, blocked, paused, rates, now) = Default::default();
        Self(Arc::new(Mutex::new(State { now, rng: rng.fork(), rates, latency_max, streams, blocked, paused })))
    }

    pub fn open(&self, caller: usize, server: usize) -> [Socket; 2] {
        let mut state = self.0.lock();
        let end = |machine, timeout| End {
            machine,
            closed: CancellationToken::new(),
            inbox: VecDeque::new(),
            strays: Vec::new(),
            silent_until: Duration::ZERO,
            answered: state.now,
            patience: PING_AFTER + timeout,
        };
        let ends = [end(caller, PING_TIMEOUT), end(server, SERVER_PING_TIMEOUT)];
        let stream = Arc::new(Mutex::new(Stream { ends, rng: state.rng.fork() }));
        state.streams.push(stream.clone());
        let closed = |side: usize| stream.lock().ends[side].closed.clone();
        [0, 1].map(|side| Socket { network: self.clone(), stream: stream.clone(), side, closed: closed(side) })
    }

    pub fn set_rates(&self, rates: Rates) {
        self.0.lock().rates = rates;
    }

    pub fn set_blocked(&self, from: usize, to: usize, is_blocked: bool) {
        let blocked = &mut self.0.lock().blocked;
        let _ = if is_blocked { blocked.insert((from, to)) } else { blocked.remove(&(from, to)) };
    }

    pub fn set_paused(&self, machine: usize, is_paused: bool) {
        let paused = &mut self.0.lock().paused;
        let _ = if is_paused { paused.insert(machine) } else { paused.remove(&machine) };
    }

    /// A machine that has lost its power tells nobody. Its peers find out by their pings.
    pub fn silence(&self, machine: usize, time: Duration) {
        let state = self.0.lock();
        for stream in &state.streams {
            let ends = &mut stream.lock().ends;
            if let Some(side) = ends.iter().position(|end| end.machine == machine) {
                ends[1 - side].silent_until = ends[1 - side].silent_until.max(state.now + time);
            }
        }
    }

    /// Ends every fault. A stream that had fallen silent moves again by its next ping.
    pub fn heal(&self) {
        let mut state = self.0.lock();
        (state.rates, state.blocked) = Default::default();
        for stream in &state.streams {
            stream
                .lock()
                .ends
                .iter_mut()
                .for_each(|end| end.silent_until = end.silent_until.min(state.now + PING_AFTER));
        }
    }

    /// Delivers what is due. Returns whether anything has arrived, or is about to.
    pub fn advance(&self, now: Duration) -> bool {
        let (mut due, mut is_busy) = (Vec::new(), false);
        let mut state = self.0.lock();
        state.now = now;
        state.streams.retain(|stream| stream.lock().ends.iter().any(|end| !end.closed.is_cancelled()));
        for stream in &state.streams {
            is_busy |= state.carry(&mut stream.lock().ends, &mut due);
        }
        drop(state);
        due.iter().for_each(|deliver| deliver());
        is_busy || !due.is_empty()
    }

    /// Messages on their way hold sockets, which hold the network.
    pub fn dismantle(&self) {
        for stream in std::mem::take(&mut self.0.lock().streams) {
            stream.lock().ends.iter_mut().for_each(|end| end.inbox.clear());
        }
    }
}

impl State {
    fn carry(&self, ends: &mut [End; 2], due: &mut Vec<Delivery>) -> bool {
        let is_reachable = |to: &End, from: &End| {
            let is_blocked = self.blocked.contains(&(from.machine, to.machine));
            !is_blocked && !self.paused.contains(&to.machine) && to.silent_until <= self.now
        };
        let reachable = [is_reachable(&ends[0], &ends[1]), is_reachable(&ends[1], &ends[0])];
        let closed = ends.each_ref().map(|end| end.closed.is_cancelled());
        let mut is_busy = false;
        for (side, end) in ends.iter_mut().enumerate() {
            if closed[side] {
                end.inbox.clear();
                continue;
            }
            if reachable == [true; 2] {
                end.answered = self.now;
            } else if self.now > end.answered + end.patience && !self.paused.contains(&end.machine) {
                probes::count("path: a ping timed out");
                end.closed.cancel();
            }
            if !reachable[side] {
                continue;
            }
            if closed[1 - side] && end.inbox.is_empty() {
                end.closed.cancel();
            }
            let arrived = end.inbox.iter().take_while(|message| message.due <= self.now).count();
            end.strays.extend(end.inbox.drain(..arrived).map(|it| Message { due: self.now + it.lag, ..it }));
            due.extend(end.strays.extract_if(.., |message| message.due <= self.now).map(|it| it.delivery));
            is_busy |= !end.inbox.is_empty() || closed[1 - side];
        }
        is_busy
    }
}

impl Socket {
    /// Runs `delivery` when the message arrives at the other end.
    pub fn send(&self, liberties: Liberties, delivery: Delivery) {
        let state = self.network.0.lock();
        let Stream { ends, rng } = &mut *self.stream.lock();
        let (far, now) = (&mut ends[1 - self.side], state.now);
        let strikes = |rng: &mut Rng, rate: f64, name| (rng.f64() < rate).then(|| probes::count(name)).is_some();
        if self.closed.is_cancelled() {
            return;
        }
        if strikes(rng, state.rates.lost, "fault: a message was lost") {
            // The sender hears a reset. The receiver does too, or is left with a stream that is half open.
            far.silent_until = far.silent_until.max(now + any_time(rng, 14) * u32::from(rng.bool()));
            return self.closed.cancel();
        }
        if strikes(rng, state.rates.late, "fault: a message was late") {
            far.silent_until = far.silent_until.max(now + any_time(rng, 13));
        }
        let due = now + Duration::from_millis(rng.u64(..=state.latency_max));
        let is_overtaken = liberties.reorder && strikes(rng, state.rates.reordered, "fault: a message was overtaken");
        let lag = any_time(rng, 9) * u32::from(is_overtaken);
        far.inbox.push_back(Message { due, lag, delivery: delivery.clone() });
        if liberties.repeat && strikes(rng, state.rates.repeated, "fault: a message was repeated") {
            far.inbox.push_back(Message { due, lag: any_time(rng, 9), delivery });
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

/// Up to `2^power` ms, with each order of magnitude as likely as any other.
pub fn any_time(rng: &mut Rng, power: u32) -> Duration {
    let limit = 1 << rng.u32(1..=power);
    Duration::from_millis(rng.u64(limit / 2..=limit))
}
