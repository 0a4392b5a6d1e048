//! What `unanim status` shows.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use unanim_proto::v1;

use crate::coordinator::Stage;
use crate::{Coordinator, Participant, ResourceName, TransactionId};

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

impl Coordinator {
    pub(crate) async fn status(&self, brief: bool) -> v1::StatusResponse {
        let describe = |(name, participant): (&ResourceName, &Arc<dyn Participant>)| v1::ResourceStatus {
            name: name.to_string(),
            url: participant.url(),
            ..Default::default()
        };
        let mut resources: Vec<_> = self.resources.iter().map(describe).collect();
        if !brief {
            let mut probes = Vec::new();
            for (status, participant) in resources.iter_mut().zip(self.resources.values()) {
                probes.push(self.probe(&**participant, status));
            }
            join_all(probes).await;
        }

        let owned = self.owned.lock();
        for problem in owned.values().filter_map(|it| it.problem.as_ref()).filter(|_| !brief) {
            let name = problem.resource().unwrap_or_default();
            // A decision can name a resource that has since been taken out of the configuration.
            let index = resources.iter().position(|it| it.name == name).unwrap_or_else(|| {
                resources.push(v1::ResourceStatus { name: name.to_owned(), ..Default::default() });
                resources.len() - 1
            });
            if resources[index].problem.is_empty() {
                resources[index].problem = problem.message().to_owned();
            }
        }
        let [active, committing] = [Stage::Undecided, Stage::Committed]
            .map(|stage| owned.values().filter(|it| it.stage == stage).count() as u64);
        v1::StatusResponse { identity: self.identity(), active, committing, resources }
    }

    async fn probe(&self, participant: &dyn Participant, status: &mut v1::ResourceStatus) {
        match timeout(ANSWER_WITHIN, participant.recover()).await {
            Ok(Ok(xids)) => {
                let is_ours = |xid: &_| TransactionId::of_branch(self.log.identity(), xid).is_some();
                let (ours, foreign): (Vec<_>, Vec<_>) = xids.into_iter().partition(is_ours);
                (status.reachable, status.in_doubt) = (true, ours.len() as u64);
                status.foreign = foreign.into_iter().map(Into::into).collect();
            }
            Ok(Err(error)) => status.problem = error.message().to_owned(),
            Err(_) => status.problem = format!("no answer in {ANSWER_WITHIN:?}"),
        }
    }
}
