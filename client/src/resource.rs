use std::fmt;

use crate::statements::Statements;
use crate::{Client, Error, Joined, Parameters, Result, Row, RowStream, Rows, SqlState};

#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    Alone(&'a Client),
    Within(&'a Statements),
    Joined(&'a Joined),
}

/// One database, from [`Transaction::on`](crate::Transaction::on), [`Joined::on`] or [`Client::on`].
///
/// `parameters` fill `$1`, `?` or `:name`, and are never read as SQL. Write `()` for none and `(value,)` for one.
#[derive(Clone, Copy)]
pub struct Resource<'a> {
    scope: Scope<'a>,
    name: &'a str,
}

impl<'a> Resource<'a> {
    pub(crate) fn new(scope: Scope<'a>, name: &'a str) -> Self {
        Self { scope, name }
    }

    /// Runs a statement, and returns how many rows it matched.
    pub async fn execute(self, sql: &str, parameters: impl Parameters) -> Result<u64> {
        let (mut stream, mut count) = (self.start(sql, parameters).await?, 0);
        while stream.next().await?.is_some() {
            count += 1;
        }
        Ok(stream.affected().unwrap_or(count))
    }

    /// Runs a statement, and returns all of its rows at once.
    pub async fn query(self, sql: &str, parameters: impl Parameters) -> Result<Rows> {
        self.start(sql, parameters).await?.collect().await
    }

    /// Runs a statement, and returns its rows one by one. The server finds them only as fast as they are taken.
    pub async fn stream(self, sql: &str, parameters: impl Parameters) -> Result<RowStream<'a>> {
        self.start(sql, parameters).await.map(RowStream::handed_out)
    }

    async fn start(self, sql: &str, parameters: impl Parameters) -> Result<RowStream<'a>> {
        let (name, statement) = (self.name.to_owned(), crate::parameters::statement(sql, parameters));
        match self.scope {
            Scope::Alone(client) => client.execute(name, statement).await,
            Scope::Within(statements) => statements.execute(name, statement).await,
            Scope::Joined(joined) => joined.execute(name, statement).await,
        }
    }

    /// Runs a query that must return exactly one row. None gives SQLSTATE P0002, and more give P0003.
    pub async fn query_one(self, sql: &str, parameters: impl Parameters) -> Result<Row> {
        let mut rows = self.query(sql, parameters).await?.into_iter();
        match (rows.next(), rows.next()) {
            (Some(row), None) => Ok(row),
            (None, _) => Err(Error::new(SqlState::NO_ROW, "the query returned no row").at(self.name)),
            _ => Err(Error::new(SqlState::TOO_MANY_ROWS, "the query returned more than one row").at(self.name)),
        }
    }
}

impl fmt::Debug for Resource<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resource").field("name", &self.name).finish()
    }
}
