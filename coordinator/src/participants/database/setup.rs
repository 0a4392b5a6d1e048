//! What we know of the server's setup. Each scan brings it up to date.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use unanim_proto::{Error, SqlState, v1};

use super::{Database, Setup, Table, blocking};
use crate::Result;

const SURVEY_EVERY: Duration = Duration::from_secs(60);

/// After this the server is asked anyway. Those that hold its slots may be waiting for one elsewhere.
const PREPARED_SLOT_WAIT: Duration = Duration::from_secs(1);

pub struct Checks {
    allows_data_loss: bool,
    setup: Mutex<Option<Arc<Setup>>>,
    survey: Mutex<(Option<Instant>, Vec<v1::Finding>)>,
    /// For a server that limits its prepared branches.
    prepared_slots: Mutex<Option<(usize, Arc<Semaphore>)>>,
}

impl Checks {
    pub fn new(allows_data_loss: bool) -> Self {
        let (setup, survey, prepared_slots) = Default::default();
        Self { allows_data_loss, setup, survey, prepared_slots }
    }

    fn findings(&self, setup: &Setup) -> Vec<v1::Finding> {
        let hazard = |it: &v1::Finding| v1::Finding { blocking: !self.allows_data_loss, ..it.clone() };
        let survey = self.survey.lock().1.clone();
        setup.hazards.iter().map(hazard).chain(setup.findings.iter().cloned()).chain(survey).collect()
    }

    fn table_for_writing(&self, setup: &Setup) -> Result<Table> {
        let hazard = setup.hazards.first().filter(|_| !self.allows_data_loss);
        let finding = match (hazard, &setup.table) {
            (None, Some(table)) => return Ok(table.clone()),
            (hazard, _) => hazard.or_else(|| setup.findings.iter().rfind(|it| it.blocking)),
        };
        let message =
            finding.map_or("it has no table of receipts".to_owned(), |it| format!("{}; {}", it.problem, it.fix));
        Err(Error::new(SqlState::WRONG_STATE, message))
    }
}

impl Database {
    pub(super) async fn refresh(&self) -> Result<Arc<Setup>> {
        let setup = Arc::new(self.control(|it| it.examine(true)).await?);
        Ok(self.checks.setup.lock().insert(setup).clone())
    }

    pub(super) async fn setup(&self) -> Result<Arc<Setup>> {
        let known = self.checks.setup.lock().clone();
        if let Some(setup) = known { Ok(setup) } else { self.refresh().await }
    }

    pub(super) async fn table(&self) -> Result<Option<Table>> {
        Ok(self.setup().await?.table.clone())
    }

    pub(super) fn identity(&self) -> Vec<u8> {
        let setup = self.checks.setup.lock();
        setup.as_ref().and_then(|it| it.table.as_ref()).map(|table| table.identity.clone()).unwrap_or_default()
    }

    /// Fails if a commit here could not keep our promises.
    pub(super) async fn table_for_writing(&self) -> Result<Table> {
        match self.checks.table_for_writing(&*self.setup().await?) {
            Err(_) => self.checks.table_for_writing(&*self.refresh().await?),
            table => table,
        }
    }

    /// Queues for one of the server's slots for prepared branches, so that a busy moment is no reason to vote no.
    pub(super) async fn prepared_slot(&self) -> Option<OwnedSemaphorePermit> {
        let limit = self.checks.setup.lock().as_ref()?.prepared_max.filter(|&limit| limit > 0)?;
        let slots = {
            let mut slots = self.checks.prepared_slots.lock();
            slots.take_if(|(known, _)| *known != limit);
            slots.get_or_insert_with(|| (limit, Arc::new(Semaphore::new(limit)))).1.clone()
        };
        timeout(PREPARED_SLOT_WAIT, slots.acquire_owned()).await.ok()?.ok()
    }

    pub(super) async fn examine(&self) -> Result<Vec<v1::Finding>> {
        let setup = self.refresh().await?;
        let is_due = self.checks.survey.lock().0.is_none_or(|last| last.elapsed() > SURVEY_EVERY);
        // A catalog that is slow to read is no reason to put recovery off.
        if is_due && let Err(error) = self.survey(&setup).await {
            tracing::debug!(%error, "cannot survey a database");
        }
        Ok(self.checks.findings(&setup))
    }

    pub(super) async fn examine_thoroughly(&self) -> Result<Vec<v1::Finding>> {
        let setup = self.control(|it| it.examine(false)).await?;
        self.survey(&setup).await?;
        let mut findings = self.checks.findings(&setup);
        if let Err(error) = self.control(|it| it.prepared()).await {
            let problem = format!("prepared branches cannot be listed: {}", error.message());
            findings.push(blocking("recover", problem, "on MySQL, grant the user XA_RECOVER_ADMIN"));
        }
        Ok(findings)
    }

    async fn survey(&self, setup: &Setup) -> Result<()> {
        self.checks.survey.lock().0 = Some(Instant::now());
        // MySQL gives a global privilege only to later connections.
        if self.checks.survey.lock().1.iter().any(|finding| finding.check == "process") {
            self.controls.close_idle();
        }
        let table = setup.table.as_ref().map(|table| table.name.as_str());
        let findings = self.control(|it| it.survey(table)).await?;
        self.checks.survey.lock().1 = findings;
        Ok(())
    }
}
