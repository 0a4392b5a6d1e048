//! When a transaction is tried again, and what its attempts have in common.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use unanim_proto::v1;

use crate::{Client, Error, Result, SqlState, TransactionOptions};

/// The pause doubles from the one to the other, and up to as much again is added at random.
const PAUSE_MIN: Duration = Duration::from_millis(2);
const PAUSE_MAX: Duration = Duration::from_millis(500);

pub(crate) struct Attempts<'a> {
    client: &'a Client,
    pub options: TransactionOptions,
    key: Option<&'a str>,
    /// The id of the first. The others keep its age, and so cannot lose deadlocks for ever.
    first: Option<String>,
    pauses: Option<ExponentialBackoff>,
}

impl<'a> Attempts<'a> {
    pub fn new(client: &'a Client, options: TransactionOptions, key: Option<&'a str>) -> Result<Self> {
        if key == Some("") {
            return Err(Error::new(SqlState::INVALID_ARGUMENT, "an idempotency key must not be empty"));
        }
        Ok(Self { client, options, key, first: None, pauses: None })
    }

    pub fn request(&self) -> v1::BeginRequest {
        v1::BeginRequest {
            idempotency_key: self.key.unwrap_or_default().to_owned(),
            retry_of: self.first.clone().unwrap_or_default(),
            ..self.options.request(self.client.clock())
        }
    }

    pub fn began(&mut self, id: &str) {
        self.first.get_or_insert_with(|| id.to_owned());
    }

    /// Pauses and returns `None` if there is to be another attempt. Otherwise it returns the error, or the id of the
    /// transaction that this one turns out to repeat.
    pub async fn failed(&mut self, error: Error) -> Result<Option<String>> {
        let retries = self.options.attempts.saturating_sub(1) as usize;
        let pauses = || ExponentialBuilder::new().with_min_delay(PAUSE_MIN).with_max_delay(PAUSE_MAX).with_jitter();
        let pauses = self.pauses.get_or_insert_with(|| pauses().with_max_times(retries).build());
        if let Some(pause) = pauses.next().filter(|_| error.is_retryable()) {
            tokio::time::sleep(pause).await;
            return Ok(None);
        }
        // A repeat that ran beside the first may have failed because of it, on a unique key for example.
        match self.key.filter(|_| error.outcome().is_none_or(|it| it == crate::Outcome::RolledBack)) {
            Some(key) => self.client.committed_with_key(key).await.ok().flatten().map(Some).ok_or(error),
            None => Err(error),
        }
    }
}
