//! Several servers that can each take any call.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::select_ok;
use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_proto::{Error, SqlState};

use crate::{Api, Call, CallError, ConnectOptions, Connection, GrpcConnector, Link};

/// One that is away is tried so often, and nobody waits for that while another is there.
const RECONNECT_EVERY: Duration = Duration::from_millis(500);

/// Turns go round by the golden ratio. In plain order, a caller that writes and reads by turns would write to only one.
const GOLDEN_STEP: u32 = 0x9E37_79B9;

pub struct Links<A: Api> {
    links: Vec<Arc<Link<A>>>,
    turn: AtomicU32,
    reconnected: Arc<Mutex<Vec<Option<Instant>>>>,
}

impl<A: Api> Links<A> {
    /// There must be at least one.
    pub fn new(links: Vec<Link<A>>) -> Self {
        let reconnected = Arc::new(Mutex::new(vec![None; links.len()]));
        Self { links: links.into_iter().map(Arc::new).collect(), turn: 0.into(), reconnected }
    }

    /// Takes addresses with commas between them.
    pub fn to(addresses: &str, options: &ConnectOptions) -> Result<Self, Error> {
        let link = |address: &str| GrpcConnector::with(address.trim(), options).map(Link::new);
        addresses.split(',').map(link).collect::<Result<_, _>>().map(Self::new)
    }

    pub fn addresses(&self) -> Vec<&str> {
        self.links.iter().map(|link| link.address()).collect()
    }

    pub fn are_several(&self) -> bool {
        self.links.len() > 1
    }

    pub async fn connection(&self) -> Result<Arc<Connection<A>>, Error> {
        match &self.links[..] {
            [only] => only.connection().await,
            _ => Ok(self.connections().await?.swap_remove(0)),
        }
    }

    /// The open streams, each first in its turn. If there is none, the first that opens.
    pub async fn connections(&self) -> Result<Vec<Arc<Connection<A>>>, Error> {
        let mut open: Vec<_> = self.links.iter().filter_map(|link| link.connected()).collect();
        if open.is_empty() {
            let attempts: Vec<_> = self.links.iter().map(|link| Box::pin(link.connection())).collect();
            return Ok(vec![select_ok(attempts).await?.0]);
        }
        if open.len() < self.links.len() {
            self.reconnect();
        }
        let turn = self.turn.fetch_add(GOLDEN_STEP, Ordering::Relaxed);
        let first = (u64::from(turn) * open.len() as u64) >> u32::BITS;
        open.rotate_left(first as usize);
        Ok(open)
    }

    fn reconnect(&self) {
        let mut reconnected = self.reconnected.lock();
        for (index, link) in self.links.iter().enumerate().filter(|(_, link)| link.connected().is_none()) {
            if reconnected[index].is_none_or(|ended| Instant::now() > ended + RECONNECT_EVERY) {
                // No other attempt begins before this one has ended.
                reconnected[index] = Some(Instant::now() + Duration::from_secs(60));
                let (link, reconnected) = (link.clone(), self.reconnected.clone());
                tokio::spawn(async move {
                    let _ = link.connection().await;
                    reconnected.lock()[index] = Some(Instant::now());
                });
            }
        }
    }

    /// For a call that is safe to repeat. While it gets 08006, it goes to the next.
    pub async fn call<C: Call<Api = A> + Clone>(&self, request: C) -> Result<C::Response, CallError> {
        let mut connections = self.connections().await.map_err(CallError::NotSent)?.into_iter().peekable();
        loop {
            let connection = connections.next().expect("there is one, or it has returned");
            match connection.call(request.clone()).await {
                Err(error)
                    if Error::from(error.clone()).sqlstate() == SqlState::UNREACHABLE
                        && connections.peek().is_some() => {}
                answer => return answer,
            }
        }
    }
}
