//! A user's statement: checked, prepared, cached and run.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures_util::TryStreamExt;
use futures_util::future::{OptionFuture, join};
use lru::LruCache;
use tokio_postgres::Statement;
use tokio_postgres::types::Type;
use unanim_proto::{Error, Outcome, SqlState, Value, v1};
use unanim_rpc::Parts;

use super::Backend;
use super::values::{self, Parameter};
use crate::Result;
use crate::participants::database::Rows;
use crate::participants::database::sql::{self, Sql, Syntax};

const CACHED_MAX: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const CACHED_BYTES_MAX: usize = 8 << 10;

const CHANGES: [&str; 4] = ["INSERT", "UPDATE", "DELETE", "MERGE"];
const QUERIES: [&str; 4] = ["SELECT", "WITH", "VALUES", "TABLE"];

/// A statement's text and the types of its parameters.
type Key = (String, Vec<Type>);

pub struct Cache {
    statements: LruCache<Key, Statement>,
    /// The version that these are of, and the latest.
    schema_version: (u64, Arc<AtomicU64>),
}

impl Cache {
    pub fn new(schema_version: Arc<AtomicU64>) -> Self {
        Self { statements: LruCache::new(CACHED_MAX), schema_version: (0, schema_version) }
    }

    /// On every connection.
    pub fn outdate_all(&self) {
        self.schema_version.1.fetch_add(1, SeqCst);
    }

    fn get(&mut self, key: &Key) -> Option<Statement> {
        let (known, latest) = (&mut self.schema_version.0, self.schema_version.1.load(SeqCst));
        if std::mem::replace(known, latest) != latest {
            self.statements.clear();
        }
        self.statements.get(key).cloned()
    }
}

enum Failure {
    /// The server would not bind the statement, so nothing has run.
    AtBind(Error),
    Later(Error),
}

/// Refuses what would take the transaction out of our hands.
fn admit(sql: Sql, is_in_branch: bool) -> Result<()> {
    // The body of a routine or a rule may hold further statements. Any other second statement is the server's to refuse.
    let count = if sql.verb() == "CREATE" { 1 } else { usize::MAX };
    for head in sql.heads(|token| token == ";").take(count) {
        match head.each_ref().map(String::as_str) {
            ["COMMIT" | "ROLLBACK", "PREPARED", ..] if !is_in_branch => {}
            ["BEGIN" | "START" | "COMMIT" | "END" | "ROLLBACK" | "ABORT" | "SAVEPOINT" | "RELEASE", ..]
            | ["PREPARE" | "SET", "TRANSACTION", ..] => return Err(sql::transaction_control(is_in_branch)),
            ["COPY", ..] if sql.mentions(&["FROM", "STDIN"]) || sql.mentions(&["TO", "STDOUT"]) => {
                return Err(Error::new(SqlState::NOT_SUPPORTED, "COPY to or from the client is not supported"));
            }
            _ => {}
        }
    }
    Ok(())
}

impl Backend {
    pub(super) async fn run_statement(
        &mut self,
        statement: &v1::Statement,
        parts: &Parts,
    ) -> Result<v1::StatementResult> {
        let (values, sql) = (sql::values(statement)?, Sql::new(&statement.sql, Syntax::Postgres));
        admit(sql, self.visit.is_in_branch())?;
        let bound = sql.bind(statement, |index| format!("${}", index + 1))?;
        let used: HashSet<_> = bound.order.into_iter().collect();
        let types =
            values.iter().zip(0..).map(|(value, index)| values::type_of(value, used.contains(&index))).collect();
        let (key, verb) = ((bound.text, types), sql.verb());
        let is_plain = CHANGES.contains(&&*verb) || QUERIES.contains(&&*verb);
        self.visit.may_change_schema |= matches!(&*verb, "ALTER" | "CREATE" | "DROP" | "DO");
        self.visit.spoils |= matches!(&*verb, "DEALLOCATE" | "DISCARD" | "LOAD");
        let is_cacheable = is_plain && !self.visit.may_change_schema && !self.visit.spoils;

        let mut cached = self.cache.get(&key).filter(|_| is_cacheable);
        let result = loop {
            let (prepared, names) = match &cached {
                Some(prepared) => (prepared.clone(), values::names(prepared)),
                None => self.prepare_statement(&key, is_cacheable).await?,
            };
            match self.run_prepared(&prepared, &values, &verb, Rows::new(names, parts)).await {
                Ok(result) => break result,
                Err(Failure::AtBind(error)) if cached.take().is_some() => self.recover_from_stale(&key, error).await?,
                Err(Failure::AtBind(error) | Failure::Later(error)) => return Err(error),
            }
        };
        let (result, has_id) = result;
        // These have effects, but take no transaction id.
        let acts = matches!(&*verb, "LOCK" | "NOTIFY" | "LISTEN") || sql.mentions(&["pg_notify"]);
        self.visit.wrote |=
            has_id || result.affected.is_some_and(|count| count > 0) || (acts && !self.visit.is_read_only);
        if verb == "RESET" && self.visit.is_in_branch() && sql.mentions(&["ALL"]) {
            self.run(&self.visit.begin[1..].join(";")).await?;
        }
        Ok(result)
    }

    /// Somebody may have changed a table under a cached statement. Succeeds if that can be tried again at once.
    async fn recover_from_stale(&mut self, key: &Key, error: Error) -> Result<()> {
        let class = &error.sqlstate().to_string()[..2];
        if !["0A", "22", "26", "42"].contains(&class) {
            return Err(error);
        }
        self.cache.statements.pop(key);
        let is_certain = ["0A", "26"].contains(&class);
        if is_certain {
            self.cache.outdate_all();
        }
        match (self.visit.is_under_way, self.visit.is_in_branch()) {
            (true, _) => Err(error.retryable(is_certain)),
            (false, true) => self.run(&format!("ROLLBACK;{}", self.visit.begin.join(";"))).await,
            (false, false) => Ok(()),
        }
    }

    /// Returns the names of its columns too.
    async fn prepare_statement(&mut self, key: &Key, is_cacheable: bool) -> Result<(Statement, Vec<String>)> {
        let prepared = self.client.prepare_typed(&key.0, &key.1).await?;
        let names = values::names(&prepared);
        let Some(other) = prepared.columns().iter().find(|column| !values::is_known(column.type_())) else {
            if is_cacheable && key.0.len() <= CACHED_BYTES_MAX {
                self.cache.statements.put(key.clone(), prepared.clone());
            }
            return Ok((prepared, names));
        };
        // This is not cached, since it would hide a column that a table has gained.
        let Some(wrapped) = as_text(Sql::new(&key.0, Syntax::Postgres), &prepared) else {
            let message =
                format!("cast the column {:?} to text, since it has the type {}", other.name(), other.type_());
            return Err(Error::new(SqlState::NOT_SUPPORTED, message));
        };
        Ok((self.client.prepare_typed(&wrapped, prepared.params()).await?, names))
    }

    /// Returns whether the transaction is now known to have an id, which it takes with its first write or row lock.
    async fn run_prepared(
        &self,
        prepared: &Statement,
        values: &[Value],
        verb: &str,
        mut rows: Rows<'_>,
    ) -> std::result::Result<(v1::StatementResult, bool), Failure> {
        let running = async {
            let stream = self.client.query_raw(prepared, values.iter().map(Parameter)).await;
            let mut stream = pin!(stream.map_err(|error| Failure::AtBind(error.into()))?);
            while let Some(row) = stream.try_next().await.map_err(|error| Failure::Later(error.into()))? {
                let sent = async { rows.push(values::read_row(&row)?).await }.await;
                // The server goes on without us.
                let unknown =
                    |error: Error| if self.visit.is_in_branch() { error } else { error.with_outcome(Outcome::Unknown) };
                sent.map_err(|error| Failure::Later(unknown(error)))?;
            }
            Ok(rows.finish(stream.rows_affected().filter(|_| CHANGES.contains(&verb))))
        };
        // It rides behind the statement. It takes a snapshot, so it must not follow those that come before one.
        let is_telling = !CHANGES.contains(&verb) && !matches!(verb, "SET" | "RESET" | "SHOW" | "LOCK");
        let asks = is_telling && self.visit.is_in_branch() && !self.visit.wrote;
        let id = asks.then(|| self.row("SELECT pg_catalog.pg_current_xact_id_if_assigned()"));
        let (result, id) = join(running, OptionFuture::from(id)).await;
        Ok((result?, id.transpose().map_err(Failure::Later)?.is_some_and(|[id]| !id.is_empty())))
    }
}

/// The same statement, with the columns that we cannot read as their text. The driver asks for all results in binary.
fn as_text(sql: Sql, prepared: &Statement) -> Option<String> {
    let verb = sql.verb();
    if !CHANGES.contains(&&*verb) && !QUERIES.contains(&&*verb) {
        return None;
    }
    let spans = || sql.spans().filter(|span| &sql.text[span.clone()] != ";");
    let (first, end) = (spans().next()?, spans().last()?.end);
    // A WITH that changes rows must stay at the top, so ours goes at the end of its list.
    let mut depth = 0;
    let main = spans().skip(1).filter(|_| sql.text[first.clone()].eq_ignore_ascii_case("WITH")).find(|span| {
        let token = &sql.text[span.clone()];
        depth += i32::from(token == "(") - i32::from(token == ")");
        depth == 0 && CHANGES.iter().chain(&QUERIES).any(|verb| token.eq_ignore_ascii_case(verb))
    });
    let (with, main) = match main {
        Some(main) => (format!("{},", &sql.text[first.start..main.start]), &sql.text[main.start..end]),
        None => ("WITH".to_owned(), &sql.text[first.start..end]),
    };
    let columns = prepared.columns().iter().enumerate();
    let output = columns.clone().map(|(index, column)| match values::is_known(column.type_()) {
        true => format!("c{index}"),
        false => format!("CASE pg_catalog.num_nulls(c{index}) WHEN 0 THEN pg_catalog.format('%s', c{index}) END"),
    });
    let names = columns.map(|(index, _)| format!("c{index}")).collect::<Vec<_>>().join(",");
    let output = output.collect::<Vec<_>>().join(",");
    Some(format!("{with} unanim_result({names}) AS ({main}) SELECT {output} FROM unanim_result"))
}
