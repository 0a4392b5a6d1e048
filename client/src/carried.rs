//! The commits that a client takes from one coordinator to the next, so that it reads them there too.
//!
//! On nodes its clock sees to that. PostgreSQL and MySQL do not make a reader wait for a decided branch, so a
//! coordinator has to know of such a commit, and it learns of it by being asked for its outcome.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_proto::v1;
use unanim_proto::v1::outcome_request::Of;
use unanim_rpc::{Connection, CoordinatorApi};

use crate::{Client, Error, Result, SqlState};

/// A commit that is pending never expires. So one that has been unknown for this long since it was seen is over.
const UNKNOWN_FOR: Duration = Duration::from_secs(10);

/// Each with when it was last known to be pending.
#[derive(Default)]
pub(crate) struct Carried(Mutex<BTreeMap<String, Instant>>);

impl Client {
    pub(crate) fn carry(&self, id: &str) {
        if self.links().are_several() {
            self.carried().0.lock().insert(id.to_owned(), Instant::now());
        }
    }

    /// After this, a transaction on that stream sees each of them, or fails.
    pub(crate) async fn hand_over(&self, connection: &Connection<CoordinatorApi>) -> Result<()> {
        let carried = self.carried().0.lock().clone();
        if carried.is_empty() {
            return Ok(());
        }
        let mut questions = Vec::new();
        carried.into_iter().for_each(|(id, seen)| questions.push(self.hand_one_over(connection, id, seen)));
        Box::pin(try_join_all(questions)).await.map(drop)
    }

    async fn hand_one_over(&self, connection: &Connection<CoordinatorApi>, id: String, seen: Instant) -> Result<()> {
        let answer = connection.call(v1::OutcomeRequest { of: Some(Of::Transaction(id.clone())) }).await?;
        self.observe(answer.clock);
        if answer.outcome() == v1::Outcome::Unknown && seen.elapsed() < UNKNOWN_FOR {
            let message = format!("the coordinator cannot tell that {id} has committed: {}", answer.reason);
            return Err(Error::new(SqlState::UNREACHABLE, message));
        }
        if answer.pending.is_empty() {
            self.carried().0.lock().remove(&id);
        } else {
            self.carry(&id);
        }
        Ok(())
    }
}
