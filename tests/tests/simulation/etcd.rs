//! An etcd at the far end of the simulated network. While its machine is down or paused it has no quorum, and it never
//! loses what it has done. A write that it says nothing of may still land, seconds later.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::sync::mpsc::unbounded_channel;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use unanim_coordinator::etcd::store::{Etcd, Reply, Txn};
use unanim_proto::{Error, SqlState};
use unanim_tests::sim::EtcdModel;

use crate::network::{Liberties, Network, any_time};
use crate::probes;

const TICK: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct SimEtcd(Arc<Mutex<State>>);

struct State {
    model: EtcdModel,
    is_up: bool,
    rng: Rng,
    /// The share of transactions whose answer is an error, whether or not they land.
    doubt: f64,
    /// Each with the time until it lands.
    late: Vec<(Duration, Txn)>,
    quota: usize,
}

/// As one machine sees it.
pub struct EtcdRoute {
    pub etcd: SimEtcd,
    pub network: Network,
    pub from: usize,
    pub to: usize,
}

struct Serving(SimEtcd);

impl Drop for Serving {
    fn drop(&mut self) {
        self.0.0.lock().is_up = false;
    }
}

fn unreachable() -> Error {
    Error::new(SqlState::UNREACHABLE, "etcd does not answer")
}

impl SimEtcd {
    pub fn new(rng: Rng, quota: usize) -> Self {
        Self(Arc::new(Mutex::new(State {
            model: EtcdModel::default(),
            is_up: false,
            rng,
            doubt: 0.0,
            late: Vec::new(),
            quota,
        })))
    }

    pub fn is_up(&self) -> bool {
        self.0.lock().is_up
    }

    pub fn set_doubt(&self, share: f64) {
        self.0.lock().doubt = share;
    }

    pub async fn serve(self, stop: CancellationToken) {
        self.0.lock().model.renew_all();
        self.0.lock().is_up = true;
        let serving = Serving(self);
        while stop.run_until_cancelled(sleep(TICK)).await.is_some() {
            let State { model, late, .. } = &mut *serving.0.0.lock();
            (0..model.pass(TICK)).for_each(|_| probes::count("path: a lease ran out"));
            late.iter_mut().for_each(|(left, _)| *left = left.saturating_sub(TICK));
            late.extract_if(.., |(left, _)| left.is_zero()).for_each(|(_, txn)| drop(model.txn(txn)));
        }
    }
}

impl EtcdRoute {
    async fn call<T: Send + 'static>(
        &self,
        limit: u64,
        act: impl Fn(&mut State) -> Result<T, Error> + Send + Sync + 'static,
    ) -> Result<T, Error> {
        let ([near, far], (sender, mut answers)) = (self.network.open(self.from, self.to), unbounded_channel());
        // The request keeps the far end open, so it arrives also after its caller has given up.
        let (etcd, far) = (self.etcd.clone(), Arc::new(far));
        let _open = far.clone();
        let arrive = move || {
            let state = &mut *etcd.0.lock();
            let (answer, sender) =
                (Mutex::new(Some(if state.is_up { act(state) } else { Err(unreachable()) })), sender.clone());
            let deliver = move || answer.lock().take().into_iter().for_each(|answer| drop(sender.send(answer)));
            far.send(Liberties::default(), Arc::new(deliver));
        };
        near.send(Liberties::default(), Arc::new(arrive));
        let answer = timeout(Duration::from_secs(limit), near.closed.run_until_cancelled(answers.recv())).await;
        answer.ok().flatten().flatten().unwrap_or_else(|| Err(unreachable()))
    }
}

#[async_trait]
impl Etcd for EtcdRoute {
    async fn txn(&self, txn: Txn) -> Result<Reply, Error> {
        self.call(3, move |State { model, rng, doubt, late, .. }| {
            if rng.f64() >= *doubt {
                return model.txn(txn.clone());
            }
            probes::count("fault: etcd left a transaction in doubt");
            match rng.u8(..3) {
                0 => drop(model.txn(txn.clone())),
                1 => late.push((any_time(rng, 13), txn.clone())),
                _ => {}
            }
            Err(unreachable())
        })
        .await
    }

    async fn grant(&self, time: Duration) -> Result<i64, Error> {
        self.call(3, move |state| Ok(state.model.grant(time))).await
    }

    async fn renew(&self, lease: i64) -> Result<bool, Error> {
        self.call(1, move |state| Ok(state.model.renew(lease))).await
    }

    async fn revoke(&self, lease: i64) -> Result<(), Error> {
        self.call(3, move |state| {
            state.model.revoke(lease);
            Ok(())
        })
        .await
    }

    /// It keeps no history.
    async fn compact(&self, _: i64) -> Result<(), Error> {
        self.call(3, |_| Ok(())).await
    }

    async fn fullness(&self) -> Result<f64, Error> {
        self.call(3, |state| Ok(state.model.bytes() as f64 / state.quota as f64)).await
    }
}
