//! Notices a resource, or the decision log itself, that has gone back to an older state.
//!
//! A restored copy has the identity of the original. So each side keeps a *landmark* of the other: the log has one
//! for each resource, and each resource a *stamp* from the log. They are compared before the first statement on a new
//! contact, and renewed then and every few seconds while there are commits.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_proto::{Error, SqlState, v1};
use unanim_wal::{Landmark, Lsn};

use crate::participants::Stamped;
use crate::{Coordinator, Medium, ResourceName, Result, Standing};

/// What the last look at one resource found.
#[derive(Default)]
pub struct Vetting {
    /// With the contact that it holds for.
    found: Mutex<(Option<u64>, Option<Trouble>)>,
    /// Set if there have been commits since the last stamp, or that has failed.
    is_due: AtomicBool,
    /// Held while looking. It keeps when and why the last look failed.
    turn: tokio::sync::Mutex<Option<(Instant, Error)>>,
}

#[derive(Clone, PartialEq, Eq)]
enum Trouble {
    WentBack,
    Replaced,
    /// Its address leads to the database of that other resource.
    Misdirected(ResourceName),
}

impl Trouble {
    fn finding(&self, resource: &ResourceName) -> v1::Finding {
        let accept = format!("or go on as it is with `unanim accept {resource}`");
        let (check, problem, fix) = match self {
            Self::WentBack => (
                "restored",
                "it has gone back to an older state, and may lack commits that were acknowledged".to_owned(),
                format!("restore a later state, {accept}"),
            ),
            Self::Replaced => (
                "replaced",
                "it was lost or replaced: it is not the database that it used to be".to_owned(),
                format!("bring that one back, {accept}"),
            ),
            Self::Misdirected(other) => {
                ("misdirected", format!("its address leads to {other}"), format!("correct the address, {accept}"))
            }
        };
        // A new database has no stale rows to hand out.
        v1::Finding { check: check.to_owned(), blocking: *self != Self::Replaced, problem, fix }
    }
}

impl Coordinator {
    pub(crate) fn finding_on(&self, resource: &ResourceName) -> Option<v1::Finding> {
        self.vettings[resource].found.lock().1.as_ref().map(|trouble| trouble.finding(resource))
    }

    pub(crate) fn note_commit_on(&self, resource: &ResourceName) {
        self.vettings.get(resource).inspect(|it| it.is_due.store(true, Ordering::Relaxed));
    }

    /// Whether [`Self::admit`] would succeed at once.
    pub(crate) fn is_admitted(&self, resource: &ResourceName) -> bool {
        let contact = self.resources[resource].contact();
        contact.is_some() && *self.vettings[resource].found.lock() == (contact, None)
    }

    /// Fails unless the resource's rows and receipts can be trusted.
    pub(crate) async fn admit(&self, resource: &ResourceName) -> Result<()> {
        if !self.is_admitted(resource) {
            self.vet(resource, false).await?;
        }
        let refuse = |it: v1::Finding| Err(Error::new(SqlState::WRONG_STATE, format!("{}; {}", it.problem, it.fix)));
        self.finding_on(resource).filter(|it| it.blocking).map_or(Ok(()), refuse)
    }

    /// Compares landmarks if the contact is new. With `is_routine`, also if they are out of date.
    pub(crate) async fn vet(&self, resource: &ResourceName, is_routine: bool) -> Result<()> {
        let (vetting, participant, asked_at) = (&self.vettings[resource], &self.resources[resource], Instant::now());
        let mut turn = vetting.turn.lock().await;
        let (contact, has_trouble) = {
            let found = vetting.found.lock();
            (found.0, found.1.is_some())
        };
        let is_new = contact.is_none() || contact != participant.contact();
        if !is_new && !(is_routine && (vetting.is_due.swap(false, Ordering::Relaxed) || has_trouble)) {
            return if is_routine { self.save_landmark(resource).await } else { Ok(()) };
        }
        // As with connecting, callers share a failure that began after they asked.
        if let Some((_, error)) = turn.as_ref().filter(|(began, _)| *began > asked_at) {
            return Err(error.clone());
        }
        let began = Instant::now();
        let compared =
            self.compare(resource, false).await.inspect_err(|_| vetting.is_due.store(true, Ordering::Relaxed));
        match compared {
            // Say its table is locked, or it is read-only just now. Its statements will tell whether they can run.
            Err(error) if !participant.holds_readers() && error.sqlstate() != SqlState::UNREACHABLE => {
                tracing::debug!(%resource, %error, "cannot renew a stamp yet");
                vetting.found.lock().0 = participant.contact();
                Ok(())
            }
            Err(error) => Err(turn.insert((began, error)).1.clone()),
            Ok(()) => Ok(()),
        }
    }

    /// With `accepts`, whatever is there becomes the resource's standing.
    async fn compare(&self, resource: &ResourceName, accepts: bool) -> Result<()> {
        self.save_landmark(resource).await?;
        let (participant, log, kept) =
            (&self.resources[resource], self.log.lineage().identity, self.log.standing(resource));
        let expected = kept.as_ref().filter(|_| !accepts);
        let known = expected.map_or_else(Landmark::default, |it| it.landmark);

        // It is only asked at first, or a restored log would overwrite the proof of that before recording it.
        let mut answer = participant.stamp(log, known, None).await?;
        let (contact, mut trouble) = (participant.contact(), None);
        if let Some(first) = &answer {
            self.check_stamp(resource, first.stamp, kept.as_ref()).await?;
            trouble = self.judge(resource, first, expected);
        }
        if answer.is_some() && trouble.is_none() {
            let incarnation = self.log.lineage().incarnation;
            let stamp = match self.log.medium() {
                Medium::Local(wal) => wal.landmark(Lsn::MAX),
                Medium::Shared(shared) => shared.landmark(),
            };
            answer = match participant.stamp(log, known, Some(stamp)).await {
                // It has been compared. That it cannot write just now must not stop what would free its memory or locks.
                Err(error) if !accepts && error.sqlstate() != SqlState::UNREACHABLE => {
                    tracing::debug!(%resource, %error, "cannot renew a stamp yet");
                    self.vettings[resource].is_due.store(true, Ordering::Relaxed);
                    None
                }
                answer => answer?,
            };
            trouble = answer.as_ref().and_then(|second| self.judge(resource, second, expected));
            if let Some(Stamped { identity, landmark, .. }) = answer.filter(|_| trouble.is_none()) {
                self.save_standing(resource, Standing { identity, landmark, incarnation }).await?;
            }
        }
        *self.vettings[resource].found.lock() = (contact, trouble);
        Ok(())
    }

    fn judge(&self, resource: &ResourceName, answer: &Stamped, expected: Option<&Standing>) -> Option<Trouble> {
        if expected?.identity == answer.identity {
            return answer.has_gone_back.then_some(Trouble::WentBack);
        }
        let is_it = |other: &&ResourceName| self.log.standing(other).is_some_and(|it| it.identity == answer.identity);
        let other = self.resources.keys().filter(|&other| other != resource).find(is_it);
        Some(other.cloned().map_or(Trouble::Replaced, Trouble::Misdirected))
    }

    async fn check_stamp(
        &self,
        resource: &ResourceName,
        stamp: Option<Landmark>,
        kept: Option<&Standing>,
    ) -> Result<()> {
        // A stamp from before a restore that is on record says nothing new.
        let is_news = kept.map_or(!self.log.is_restored(), |it| it.incarnation == self.log.lineage().incarnation);
        let has_it = match (stamp.filter(|_| is_news), self.log.medium()) {
            (None, _) => true,
            (Some(stamp), Medium::Local(wal)) => wal.has(stamp),
            (Some(stamp), Medium::Shared(shared)) => shared.has(stamp).await?,
        };
        if !has_it {
            tracing::error!(%resource, "the decision log has gone back to an older state: the resource has seen a later one");
            self.log.mark_restored(self.host.random() as u64).await?;
        }
        Ok(())
    }

    /// Logs the latest landmark that came with the resource's answers.
    pub(crate) async fn save_landmark(&self, resource: &ResourceName) -> Result<()> {
        match self.log.standing(resource).zip(self.resources[resource].landmark()) {
            Some((kept, landmark))
                if landmark.run == kept.landmark.run && landmark.position > kept.landmark.position =>
            {
                self.save_standing(resource, Standing { landmark, ..kept }).await
            }
            _ => Ok(()),
        }
    }

    async fn save_standing(&self, resource: &ResourceName, standing: Standing) -> Result<()> {
        // Or a backup's log could know of more than its nodes hold.
        self.pass_barrier().await;
        self.log.save_standing(resource, &standing).await
    }

    /// An empty name stands for the decision log.
    pub(crate) async fn accept(&self, name: &str) -> Result<()> {
        let nothing =
            |what: &str| Err(Error::new(SqlState::WRONG_STATE, format!("{what} has not been restored or replaced")));
        if name.is_empty() {
            return if self.log.is_restored() { self.log.accept_restore().await } else { nothing("the decision log") };
        }
        let (resource, _) = self.resource(name)?;
        self.vet(resource, false).await.map_err(|error| error.at(resource))?;
        let _turn = self.vettings[resource].turn.lock().await;
        if self.finding_on(resource).is_none() {
            return nothing(resource);
        }
        self.distrust_receipts().await?;
        self.compare(resource, true).await.map_err(|error| error.at(resource))
    }

    pub(crate) fn own_findings(&self) -> Vec<v1::Finding> {
        let finding = |check: &str, problem: String, fix: &str| v1::Finding {
            check: check.into(),
            blocking: false,
            problem,
            fix: fix.into(),
        };
        let restored = self.log.is_restored().then(|| {
            let problem =
                "the decision log has gone back to an older state, and may lack decisions and idempotency keys";
            finding(
                "restored",
                problem.into(),
                "resolve what `unanim tx list` shows, then run `unanim accept --decision-log`",
            )
        });
        let upkeep = match self.log.medium() {
            Medium::Local(wal) => (wal.statistics().archive_failure)
                .map(|error| finding("archive", error.to_string(), "mend it, since the log grows meanwhile")),
            Medium::Shared(shared) => (shared.upkeep_failure()).map(|error| {
                finding(
                    "etcd",
                    error.message().into(),
                    "see to its quota and compaction, since a full one takes no decisions",
                )
            }),
        };
        let trouble = self.check_log().err().map(|error| v1::Finding {
            blocking: true,
            ..finding("decision_log", error.message().into(), "bring etcd back, or make room in it")
        });
        restored.into_iter().chain(upkeep).chain(trouble).collect()
    }
}
