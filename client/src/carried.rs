//! The commits that a client takes from one coordinator to the next, so that it reads them there too.
//!
//! On nodes its clock sees to that. PostgreSQL and MySQL do not make a reader wait for a decided branch, so a
//! coordinator has to know of such a commit, and it learns of it by being asked for its outcome.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_proto::v1;
use unanim_proto::v1::outcome_request::Of;
use unanim_rpc::{Connection, CoordinatorApi};

use crate::{Client, Error, Result, SqlState};

/// A coordinator keeps what it has learned, and asking can take seconds while a database hangs. So one is asked again
/// only to find out whether the commit is over.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(30);

type Stream = Connection<CoordinatorApi>;

/// The streams whose coordinators have been asked, and when.
type Asked = Vec<(Weak<Stream>, Instant)>;

#[derive(Default)]
pub(crate) struct Carried(Mutex<BTreeMap<String, Asked>>);

impl Client {
    pub(crate) fn carry(&self, id: &str) {
        if self.links().are_several() {
            self.carried().0.lock().entry(id.to_owned()).or_default();
        }
    }

    /// After this, a transaction on that stream sees each of them, or fails.
    pub(crate) async fn hand_over(&self, stream: &Arc<Stream>) -> Result<()> {
        let mut questions = Vec::new();
        for (id, asked) in self.carried().0.lock().iter_mut() {
            asked.retain(|(stream, _)| stream.strong_count() > 0);
            match asked.iter_mut().find(|(it, _)| it.as_ptr() == Arc::as_ptr(stream)) {
                Some((_, when)) if when.elapsed() < ASK_AGAIN_AFTER => continue,
                Some((_, when)) => *when = Instant::now(),
                None => {}
            }
            questions.push(self.hand_one_over(stream, id.clone()));
        }
        if questions.is_empty() { Ok(()) } else { Box::pin(try_join_all(questions)).await.map(drop) }
    }

    async fn hand_one_over(&self, stream: &Arc<Stream>, id: String) -> Result<()> {
        let answer = stream.call(v1::OutcomeRequest { of: Some(Of::Transaction(id.clone())) }).await?;
        self.observe(answer.clock);
        // A commit that is pending never expires.
        if answer.outcome() == v1::Outcome::Unknown && !answer.is_beyond_record {
            let message = format!("the coordinator cannot tell that {id} has committed: {}", answer.reason);
            return Err(Error::new(SqlState::UNREACHABLE, message));
        }
        let mut carried = self.carried().0.lock();
        if answer.pending.is_empty() {
            carried.remove(&id);
        } else if let Some(asked) = carried.get_mut(&id) {
            asked.retain(|(it, _)| it.as_ptr() != Arc::as_ptr(stream));
            asked.push((Arc::downgrade(stream), Instant::now()));
        }
        Ok(())
    }
}
