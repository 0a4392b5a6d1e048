//! Where a statement sends rows ahead of its answer.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Semaphore;
use unanim_proto::{Error, SqlState, Value, v1};

use crate::MESSAGE_BYTES_MAX;

/// Leaves room in a unary answer for the rows that were not sent ahead.
const COLLECTED_BYTES_MAX: usize = MESSAGE_BYTES_MAX - (1 << 20);

/// A backup holds on to old pages and old log, so it does not wait for ever.
const PIECE_TIMEOUT: Duration = Duration::from_secs(60);

/// A stream's outgoing frames, whichever service they are of.
pub(crate) trait Outlet: Send + Sync {
    fn send_part(&self, id: u64, part: v1::StatementResult) -> BoxFuture<'_, Result<(), Error>>;
}

/// Takes the rows of one call's result, in parts.
#[derive(Clone)]
pub struct Parts(Arc<Destination>);

enum Destination {
    Stream {
        outlet: Arc<dyn Outlet>,
        id: u64,
        credit: Option<Semaphore>,
    },
    /// The rows of a unary call, and their size.
    Collected(Mutex<(Vec<v1::Row>, usize)>),
}

impl Parts {
    pub(crate) fn to_stream(outlet: Arc<dyn Outlet>, id: u64, credit: u32) -> Self {
        let parts = Self(Arc::new(Destination::Stream { outlet, id, credit: (credit > 0).then(|| Semaphore::new(0)) }));
        parts.allow(credit);
        parts
    }

    /// For a caller that takes the whole result in one message.
    pub fn collected() -> Self {
        Self(Arc::new(Destination::Collected(Mutex::default())))
    }

    pub(crate) fn allow(&self, more: u32) {
        if let Destination::Stream { credit: Some(credit), .. } = &*self.0 {
            credit.add_permits((more as usize).min(Semaphore::MAX_PERMITS - credit.available_permits()));
        }
    }

    pub fn take_collected(&self) -> Vec<v1::Row> {
        if let Destination::Collected(collected) = &*self.0 { mem::take(&mut collected.lock().0) } else { Vec::new() }
    }

    /// Sends the next piece of a file, as `BackupRequest` describes.
    pub async fn send_piece(&self, resource: &str, file: String, bytes: Vec<u8>, total: u64) -> Result<(), Error> {
        let values = [resource.into(), file.into(), Value::Bytes(bytes), Value::Integer(total as i64)];
        let sending = self.send(v1::StatementResult { rows: vec![values.into_iter().collect()], ..Default::default() });
        let late = |_| Err(Error::new(SqlState::CANCELLED, format!("the backup was not read for {PIECE_TIMEOUT:?}")));
        tokio::time::timeout(PIECE_TIMEOUT, sending).await.unwrap_or_else(late)
    }

    /// Waits for as long as the caller has no room for it, so race it against the call's cancellation.
    pub async fn send(&self, part: v1::StatementResult) -> Result<(), Error> {
        match &*self.0 {
            Destination::Stream { outlet, id, credit } => {
                if let Some(credit) = credit {
                    credit.acquire().await.expect("it is never closed").forget();
                }
                outlet.send_part(*id, part).await
            }
            Destination::Collected(collected) => {
                let (rows, bytes) = &mut *collected.lock();
                *bytes += part.encoded_len();
                if *bytes > COLLECTED_BYTES_MAX {
                    let message = "the result is too large for a unary call; use the streaming call";
                    return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
                }
                rows.extend(part.rows);
                Ok(())
            }
        }
    }
}
