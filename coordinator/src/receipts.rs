//! Checks the receipts in PostgreSQL and MySQL against the log, and discards them.
//!
//! A receipt goes once the log has durably all that it could tell: that its commit in one phase happened, that its
//! decision needs no more delivering, or that it committed against the decision.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::participants::Receipt;
use crate::registry::Stage;
use crate::{Coordinator, Ending, Recorded, ResourceName, Result, TransactionId};

const SWEEP_EVERY: Duration = Duration::from_secs(2);

pub async fn sweep_for_ever(coordinator: Arc<Coordinator>, resource: ResourceName) {
    loop {
        if let Err(error) = coordinator.sweep(&resource).await {
            tracing::debug!(%resource, %error, "cannot discard receipts yet");
        }
        sleep(SWEEP_EVERY).await;
    }
}

impl Coordinator {
    async fn sweep(&self, resource: &ResourceName) -> Result<()> {
        let (participant, prefix, mut after) = (&self.resources[resource], self.identity(), None);
        loop {
            let page = participant.receipts(&prefix, after.as_ref()).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.xid.clone());
            // If the log is an old copy, a receipt without a record is no contradiction.
            self.vet(resource, false).await?;

            let with_id = |receipt: Receipt| Some((self.transaction_of(&receipt.xid)?, receipt));
            let mut over: Vec<_> = page.into_iter().filter_map(with_id).collect();
            over.retain(|&(id, _)| self.registry.lock().stage(id) == Stage::Over && self.owner_of(id).is_none());
            if over.is_empty() {
                continue;
            }
            let records = self.log.look_up_all(over.iter().map(|&(id, _)| id).collect()).await?;
            let mut spent = Vec::new();
            for ((id, receipt), recorded) in over.into_iter().zip(records) {
                if self.account_for(id, &receipt, recorded).await? {
                    spent.push(receipt.xid);
                }
            }
            participant.discard_receipts(&spent).await?;
        }
    }

    /// Returns whether the receipt has no more to tell.
    async fn account_for(&self, id: TransactionId, receipt: &Receipt, recorded: Recorded) -> Result<bool> {
        match recorded {
            Recorded::Ended(Ending { commit: Some(_), .. }) | Recorded::Expired => Ok(true),
            Recorded::Open => Ok(false),
            // From before a restore. It tells an operator which way the transaction's other branches should go.
            Recorded::Nothing if !id.is_from(self.log.lineage()) => Ok(false),
            Recorded::Nothing if receipt.is_one_phase => {
                if let Ok(Some(Ending { commit: commit @ Some(_), .. })) = self.outcome(id).await {
                    self.log.note(id, commit);
                }
                Ok(false)
            }
            Recorded::Nothing | Recorded::Ended(_) => self.contradicted_by(id, receipt).await.map(|()| true),
        }
    }

    /// For the receipt of a transaction that has rolled back.
    pub(crate) async fn contradicted_by(&self, id: TransactionId, receipt: &Receipt) -> Result<()> {
        let resource: ResourceName = String::from_utf8_lossy(receipt.xid.bqual()).parse()?;
        if let Some(shared) = self.shared() {
            shared.refresh().await?;
        }
        let is_known = match self.log.mixed().get(&id) {
            Some(mixed) => mixed.resources.contains(&resource),
            // An operator has cleared it.
            None => matches!(self.log.look_up(id).await?, Recorded::Ended(Ending { mixed: true, .. })),
        };
        if is_known { Ok(()) } else { self.record_mixed(id, None, &resource).await }
    }
}
