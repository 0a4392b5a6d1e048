//! The shell on a coordinator: `@NAME`, `USE`, and global transactions.

use unanim_client::{Client, Error, Isolation, Outcome, SqlState, Transaction, TransactionOptions};
use unanim_proto::v1;
use unanim_sql::{Control, Modes, is_procedural};

use super::{Dialect, Printer, Reply, State};
use crate::args::Remote;

pub struct GlobalShell {
    client: Client,
    pub resources: Resources,
    open: Option<Open>,
    /// Those of the last BEGIN, for `AND CHAIN`.
    modes: Modes,
}

#[derive(Clone, Default)]
pub struct Resources {
    pub names: Vec<String>,
    pub default: String,
    /// In the same order.
    dialects: Vec<Dialect>,
}

impl Resources {
    /// For a statement that starts like this. Before its first word, the default decides.
    pub fn dialect_of(&self, start: &[u8]) -> Dialect {
        let named = start.trim_ascii_start().strip_prefix(b"@");
        let name = named.and_then(|rest| rest.split(u8::is_ascii_whitespace).next()).unwrap_or(self.default.as_bytes());
        self.names.iter().position(|it| it.as_bytes() == name).map_or(Dialect::Node, |at| self.dialects[at])
    }
}

/// The resource that a statement names with `@`, and the rest of it.
pub fn addressed(statement: &str) -> Option<(&str, &str)> {
    let named = statement.strip_prefix('@')?;
    Some(named.split_once(char::is_whitespace).map_or((named, ""), |(name, rest)| (name, rest.trim_start())))
}

enum Open {
    Going(Transaction),
    /// A BEGIN that failed counts too, though it has no transaction. Otherwise the statements meant for it would each
    /// commit by themselves.
    Failed(Option<Transaction>, Error),
}

impl GlobalShell {
    pub async fn connect(remote: &Remote) -> Result<Self, Error> {
        let all = remote.call(v1::StatusRequest { brief: true, thorough: false }).await?.resources;
        let names = all.iter().map(|it| it.name.clone()).collect();
        let dialects = all.iter().map(|it| match it.url.split(':').next() {
            Some("unanim") => Dialect::Node,
            Some("mysql") => Dialect::MySql,
            _ => Dialect::Postgres,
        });
        let resources = Resources { names, default: String::new(), dialects: dialects.collect() };
        Ok(Self { client: remote.client().await?, resources, open: None, modes: Modes::default() })
    }

    pub fn state(&self) -> State {
        match self.open {
            None => State::Idle,
            Some(Open::Going(_)) => State::Open,
            Some(Open::Failed(..)) => State::Failed,
        }
    }

    pub async fn run(
        &mut self,
        statement: Result<String, Error>,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Reply {
        let result = async { self.dispatch(&statement?, printer, cancel).await }.await;
        // Also for errors that the coordinator never saw.
        result.unwrap_or_else(|error| {
            self.open = match self.open.take() {
                Some(Open::Going(transaction)) => Some(Open::Failed(Some(transaction), error.clone())),
                other => other,
            };
            error.into()
        })
    }

    async fn dispatch(
        &mut self,
        statement: &str,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Result<Reply, Error> {
        let (first, rest) = statement.split_once(char::is_whitespace).unwrap_or((statement, ""));
        if let Some((resource, sql)) = addressed(statement) {
            return self.execute(resource, sql, printer, cancel).await;
        }
        if first.eq_ignore_ascii_case("USE") {
            return self.choose(rest.trim().trim_start_matches('@')).await;
        }
        // What has no semicolon within it is no block, but a BEGIN with a mistake.
        let is_block = is_procedural(statement) && statement.contains(';');
        if !is_block && ["BEGIN", "START"].iter().any(|word| word.eq_ignore_ascii_case(first)) {
            let modes = match Control::parse(statement) {
                Ok(Some(Control::Begin(modes))) => Ok(modes),
                Ok(_) => Err(Error::new(SqlState::SYNTAX, "syntax error: expected BEGIN or START TRANSACTION")),
                Err(error) => Err(error),
            };
            return self.begin(modes).await;
        }
        // Any other statement may be in a dialect that only its resource can read.
        let ends_or_marks = ["COMMIT", "END", "ROLLBACK", "ABORT", "SAVEPOINT", "RELEASE"];
        let is_control = ends_or_marks.iter().any(|word| word.eq_ignore_ascii_case(first));
        match if is_control { Control::parse(statement)? } else { None } {
            Some(Control::End { release: Some(true), .. }) => {
                self.rollback().await?;
                let message = "rolled back: RELEASE is not supported in a global transaction";
                Err(Error::new(SqlState::NOT_SUPPORTED, message).rolled_back())
            }
            Some(Control::End { commit, chain, .. }) => {
                let reply = if commit { self.commit().await } else { self.rollback().await? };
                if chain == Some(true) {
                    // If this fails, the next statement hears of it.
                    let _ = self.begin(Ok(self.modes)).await;
                }
                Ok(reply)
            }
            Some(Control::Savepoint(name)) => self.going()?.savepoint(&name).await.map(|()| Reply::Done),
            Some(Control::ReleaseSavepoint(name)) => self.going()?.release(&name).await.map(|()| Reply::Done),
            Some(Control::RollbackTo(name)) => {
                // If this fails too, the transaction is marked as failed again.
                self.open = match self.open.take() {
                    Some(Open::Failed(Some(transaction), _)) => Some(Open::Going(transaction)),
                    other => other,
                };
                self.going()?.rollback_to(&name).await.map(|()| Reply::Done)
            }
            _ => self.execute(&self.resources.default, statement, printer, cancel).await,
        }
    }

    fn going(&self) -> Result<&Transaction, Error> {
        match &self.open {
            Some(Open::Going(transaction)) => Ok(transaction),
            Some(Open::Failed(_, cause)) => Err(cause.rollback_only()),
            None => Err(Error::new(SqlState::NO_TRANSACTION, "savepoints need an open transaction")),
        }
    }

    async fn execute(
        &self,
        resource: &str,
        sql: &str,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Result<Reply, Error> {
        let (resource, if_cancelled) = match &self.open {
            Some(Open::Failed(_, cause)) => return Err(cause.rollback_only()),
            _ if resource.is_empty() => {
                let known = self.client.resources().await?.join(", ");
                let message = format!("put @NAME before the statement, or say USE NAME; the resources are {known}");
                return Err(Error::new(SqlState::UNDEFINED_OBJECT, message));
            }
            Some(Open::Going(transaction)) => (transaction.on(resource), SqlState::CANCELLED),
            None => (self.client.on(resource), SqlState::OUTCOME_UNKNOWN),
        };
        let running = async {
            let mut stream = resource.stream(sql, ()).await?;
            printer.columns = stream.columns().to_vec();
            loop {
                match stream.next().await {
                    Ok(Some(row)) => printer.add(row.values().to_vec())?,
                    end => {
                        printer.output = stream.output().to_vec();
                        return end.map(|_| Reply::Ran { affected: stream.affected() });
                    }
                }
            }
        };
        tokio::select! {
            biased;
            () = cancel => Err(Error::new(if_cancelled, "the statement was cancelled before its answer came")),
            reply = running => reply,
        }
    }

    async fn choose(&mut self, resource: &str) -> Result<Reply, Error> {
        // If this fails, later statements must not go to the resource that the user meant to leave.
        self.resources.default.clear();
        let known = self.client.resources().await?;
        if !known.iter().any(|name| name == resource) {
            let message = format!("there is no resource {resource:?}; the resources are {}", known.join(", "));
            return Err(Error::new(SqlState::UNDEFINED_OBJECT, message));
        }
        self.resources.default = resource.to_owned();
        Ok(Reply::Done)
    }

    async fn begin(&mut self, modes: Result<Modes, Error>) -> Result<Reply, Error> {
        if let Some(Open::Going(_)) = self.open {
            return Err(Error::new(SqlState::TRANSACTION_ACTIVE, "a transaction is open already"));
        }
        self.rollback().await?;
        let begun = async {
            self.modes = modes?;
            self.client.begin_with(options(self.modes)).await
        };
        match begun.await {
            Ok(transaction) => {
                let reply = Reply::Begun { transaction: transaction.id().to_owned() };
                self.open = Some(Open::Going(transaction));
                Ok(reply)
            }
            Err(error) => {
                self.open = Some(Open::Failed(None, error.clone()));
                Err(error)
            }
        }
    }

    async fn commit(&mut self) -> Reply {
        match self.open.take() {
            Some(Open::Going(transaction)) => {
                let id = transaction.id().to_owned();
                match transaction.commit_and_report().await {
                    Ok(committed) => Reply::Committed(committed),
                    Err(error) => Reply::Failed { transaction: Some(id), error },
                }
            }
            Some(Open::Failed(transaction, cause)) => {
                let id = transaction.as_ref().map(|it| it.id().to_owned());
                if let Some(transaction) = transaction {
                    let _ = transaction.rollback().await;
                }
                Reply::Failed {
                    transaction: id,
                    error: cause.leading_to(SqlState::ROLLBACK_ONLY, "rolled back after an error").rolled_back(),
                }
            }
            // Not "rolled back", since the statements before it have each committed.
            None => Error::new(SqlState::NO_TRANSACTION, "no transaction is open, so there is nothing to commit")
                .with_outcome(Outcome::Unknown)
                .into(),
        }
    }

    pub async fn rollback(&mut self) -> Result<Reply, Error> {
        let Some(Open::Going(transaction) | Open::Failed(Some(transaction), _)) = self.open.take() else {
            return Ok(Reply::Done);
        };
        let id = transaction.id().to_owned();
        transaction.rollback().await.map(|()| Reply::RolledBack { transaction: id })
    }
}

fn options(modes: Modes) -> TransactionOptions {
    use unanim_sql::Isolation as Named;
    let mut options = TransactionOptions::default();
    options.isolation = modes.isolation.map(|level| match level {
        Named::ReadUncommitted => Isolation::ReadUncommitted,
        Named::ReadCommitted => Isolation::ReadCommitted,
        Named::RepeatableRead => Isolation::RepeatableRead,
        Named::Snapshot => Isolation::Snapshot,
        Named::Serializable => Isolation::Serializable,
    });
    options.read_only(modes.read_only == Some(true)).consistent_snapshot(modes.consistent_snapshot)
}
