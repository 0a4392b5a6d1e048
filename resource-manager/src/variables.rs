//! The settings of a session, for `SET` and `SHOW VARIABLES`. A node keeps one set more, which new sessions copy.

use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use unanim_engine::{DeadlockPolicy, Isolation, Options, Technique};
use unanim_proto::{Error, SqlState};
use unanim_sql::{Modes, Output, Patience, Setting, isolation_name};

use crate::Result;

/// Keeps every deadline within what a clock can add.
pub const TIMEOUT_MAX: Duration = Duration::from_secs(365 * 24 * 3600);

/// What a bare `COMMIT` or `ROLLBACK` does next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Completion {
    NoChain,
    Chain,
    Release,
}

const COMPLETIONS: [(&str, Completion); 3] =
    [("NO_CHAIN", Completion::NoChain), ("CHAIN", Completion::Chain), ("RELEASE", Completion::Release)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Variables {
    pub autocommit: bool,
    pub completion: Completion,
    pub isolation: Isolation,
    pub read_only: bool,
    pub lock_timeout: Duration,
    /// Zero is no limit.
    pub statement_timeout: Duration,
}

impl Variables {
    pub fn new(lock_timeout: Duration) -> Self {
        Self {
            autocommit: true,
            completion: Completion::NoChain,
            isolation: Isolation::default(),
            read_only: false,
            lock_timeout: lock_timeout.min(TIMEOUT_MAX),
            statement_timeout: Duration::ZERO,
        }
    }

    /// For a statement that starts now.
    pub fn patience(&self, cancel: CancellationToken) -> Patience {
        let deadline = (!self.statement_timeout.is_zero()).then(|| Instant::now() + self.statement_timeout);
        Patience { lock_timeout: self.lock_timeout, deadline, cancel }
    }

    pub fn set_modes(&mut self, modes: Modes) {
        self.isolation = modes.isolation.unwrap_or(self.isolation);
        self.read_only = modes.read_only.unwrap_or(self.read_only);
    }

    /// `DEFAULT` takes the value in `defaults`.
    pub fn set(&mut self, setting: &Setting, defaults: &Self) -> Result<()> {
        fn read<T>(setting: &Setting, default: T, parse: impl Fn(&str) -> Option<T>, expected: &str) -> Result<T> {
            let Some(text) = &setting.value else { return Ok(default) };
            let invalid = || format!("{} takes {expected}, not {text:?}", setting.name);
            parse(text).ok_or_else(|| Error::new(SqlState::INVALID_ARGUMENT, invalid()))
        }
        let switch = |default| read(setting, default, parse_switch, "ON or OFF");
        let duration = |default, unit| {
            read(setting, default, |text| parse_duration(text, unit), "a time such as '5s', up to a year")
        };
        match setting.name.as_str() {
            "autocommit" => self.autocommit = switch(defaults.autocommit)?,
            "transaction_read_only" | "tx_read_only" => self.read_only = switch(defaults.read_only)?,
            "completion_type" => {
                self.completion = read(setting, defaults.completion, parse_completion, "NO_CHAIN, CHAIN or RELEASE")?;
            }
            "transaction_isolation" | "tx_isolation" => {
                self.isolation =
                    read(setting, defaults.isolation, parse_isolation, "a level such as 'READ-COMMITTED'")?;
            }
            // A bare number is in the unit that PostgreSQL or MySQL gives the name.
            "lock_timeout" => self.lock_timeout = duration(defaults.lock_timeout, "ms")?,
            "lock_wait_timeout" | "innodb_lock_wait_timeout" => {
                self.lock_timeout = duration(defaults.lock_timeout, "s")?
            }
            "statement_timeout" => self.statement_timeout = duration(defaults.statement_timeout, "ms")?,
            name @ ("deadlock" | "memory" | "recovery" | "version_age") => {
                return Err(Error::new(SqlState::WRONG_STATE, format!("{name} is set by a flag when the node starts")));
            }
            name => return Err(Error::new(SqlState::UNDEFINED_OBJECT, format!("there is no variable {name:?}"))),
        }
        Ok(())
    }

    pub fn show(&self, engine: Options, like: Option<&str>) -> Output {
        let switch = |on| if on { "ON" } else { "OFF" }.to_owned();
        let time = |duration| humantime::format_duration(duration).to_string();
        let deadlock = match engine.deadlock {
            DeadlockPolicy::Detect => "detect",
            DeadlockPolicy::WaitDie => "wait-die",
            DeadlockPolicy::WoundWait => "wound-wait",
            DeadlockPolicy::Timeout => "timeout",
        };
        let recovery = match engine.technique {
            Technique::Deferred => "deferred",
            Technique::Immediate => "immediate",
            Technique::Combined => "combined",
        };
        let variables = [
            ("autocommit", switch(self.autocommit)),
            ("completion_type", COMPLETIONS[self.completion as usize].0.to_owned()),
            ("deadlock", deadlock.to_owned()),
            ("lock_timeout", time(self.lock_timeout)),
            ("memory", engine.memory_bytes.to_string()),
            ("recovery", recovery.to_owned()),
            ("statement_timeout", time(self.statement_timeout)),
            ("transaction_isolation", isolation_name(self.isolation).to_owned()),
            ("transaction_read_only", switch(self.read_only)),
            ("version_age", time(engine.version_age)),
        ];
        let wanted = variables.into_iter().filter(|(name, _)| {
            like.is_none_or(|pattern| unanim_sql::is_like(name, &pattern.to_lowercase(), "\\") == Ok(true))
        });
        Output::table(&["Variable_name", "Value"], wanted.map(|(name, value)| vec![name.into(), value.into()]))
    }
}

fn parse_switch(text: &str) -> Option<bool> {
    match text.to_ascii_uppercase().as_str() {
        "1" | "ON" | "TRUE" => Some(true),
        "0" | "OFF" | "FALSE" => Some(false),
        _ => None,
    }
}

fn parse_completion(text: &str) -> Option<Completion> {
    let is_it = |(name, completion): &(&str, Completion)| {
        name.eq_ignore_ascii_case(text) || text.parse() == Ok(*completion as u8)
    };
    COMPLETIONS.into_iter().find(is_it).map(|(_, completion)| completion)
}

fn parse_isolation(text: &str) -> Option<Isolation> {
    use Isolation::*;
    let levels = [ReadUncommitted, ReadCommitted, RepeatableRead, Snapshot, Serializable];
    levels.into_iter().find(|&level| isolation_name(level).eq_ignore_ascii_case(&text.replace(' ', "-")))
}

fn parse_duration(text: &str, unit: &str) -> Option<Duration> {
    let duration = humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&format!("{text}{unit}")));
    duration.ok().filter(|duration| *duration <= TIMEOUT_MAX)
}
