//! One sending of a statement: its text and parameters, when it gives up, and where its rows go.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use unanim_proto::{Error, SqlState, Value, v1};

use crate::routines::Printout;
use crate::value::Type;
use crate::value::cast::cast;
use crate::{Output, Result, Sink, unsupported};

pub struct Invocation {
    pub(crate) sql: String,
    pub(crate) parameters: Vec<Value>,
    pub(crate) names: Vec<String>,
    pub patience: Patience,
    sink: Box<dyn Sink>,
    has_sent: AtomicBool,
    pub(crate) printout: Mutex<Printout>,
    /// How many steps are under way that must not be dropped, and the cancellation that waits for them.
    shield: Mutex<(usize, Option<Error>)>,
}

struct Shield<'a>(&'a Invocation);

impl Drop for Shield<'_> {
    fn drop(&mut self) {
        self.0.shield.lock().0 -= 1;
    }
}

/// When a statement gives up.
#[derive(Clone)]
pub struct Patience {
    /// For each lock, unless the statement says otherwise.
    pub lock_timeout: Duration,
    pub deadline: Option<Instant>,
    pub cancel: CancellationToken,
}

impl Invocation {
    pub fn new(statement: v1::Statement, patience: Patience, sink: impl Sink + 'static) -> Result<Self> {
        statement.check_limits()?;
        let v1::Statement { sql, parameters, parameter_names: names } = statement;
        if !names.is_empty() && names.len() != parameters.len() {
            let message = format!("{} names are given for {} parameters", names.len(), parameters.len());
            return Err(Error::new(SqlState::UNDEFINED_PARAMETER, message));
        }
        // A message can hold dates and decimals that are beyond ours.
        let checked = |value: v1::Value| {
            let value = match Value::try_from(value)? {
                Value::Unsigned(large) => Value::Decimal(large.into()),
                other => other,
            };
            let kind = Type::of(&value).ok_or_else(|| unsupported("its type"))?;
            cast(value, kind, false)
        };
        let numbered = |(value, number)| {
            checked(value).map_err(|error| error.leading_to(error.sqlstate(), &format!("parameter ${number}")))
        };
        let parameters = parameters.into_iter().zip(1..).map(numbered).collect::<Result<_>>()?;
        Ok(Self {
            sql,
            parameters,
            names,
            patience,
            sink: Box::new(sink),
            has_sent: false.into(),
            printout: Mutex::default(),
            shield: Mutex::default(),
        })
    }

    /// Like [`Patience::bound`], but it waits for a step that is [`Self::shielded`].
    pub(crate) async fn bound<T>(&self, mut work: Pin<&mut impl Future<Output = Result<T>>>) -> Result<T> {
        match self.patience.bound(&mut work).await {
            Err(cancellation) if self.shield.lock().0 > 0 => {
                self.shield.lock().1 = Some(cancellation);
                work.await
            }
            ended => ended,
        }
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.shield.lock().1.is_some()
    }

    /// Runs a commit to its end, so that the session knows of it before its next statement. A cancellation comes after.
    pub(crate) async fn shielded<T, E: From<Error>>(
        &self,
        step: impl Future<Output = std::result::Result<T, E>>,
    ) -> std::result::Result<T, E> {
        self.shield.lock().0 += 1;
        let _shield = Shield(self);
        let done = step.await?;
        self.shield.lock().1.clone().map_or(Ok(done), |cancellation| Err(cancellation.into()))
    }

    /// Whether rows have gone ahead, so that the statement cannot be run again unnoticed.
    pub fn has_sent(&self) -> bool {
        self.has_sent.load(Ordering::Relaxed)
    }

    pub(crate) async fn send(&self, part: Output) -> Result<()> {
        self.has_sent.store(true, Ordering::Relaxed);
        self.sink.send(part).await
    }
}

impl Patience {
    /// Drops `work` if the statement is cancelled or runs out of time.
    pub(crate) async fn bound<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        // Work that uses up its turn every time would leave a timer after it no chance to be looked at.
        let deadline = tokio::task::unconstrained(async {
            sleep_until(self.deadline?).await;
            Some(())
        });
        tokio::select! {
            biased;
            () = self.cancel.cancelled() => Err(Error::new(SqlState::CANCELLED, "the statement was cancelled")),
            result = work => result,
            Some(()) = deadline => Err(Error::new(SqlState::CANCELLED, "the statement timed out")),
        }
    }
}
