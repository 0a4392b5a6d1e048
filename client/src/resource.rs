use unanim_proto::v1;

use crate::{Client, Error, Parameters, Result, Row, Rows, SqlState, Transaction};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Scope<'a> {
    Alone(&'a Client),
    Within(&'a Transaction),
}

/// One database, from [`Transaction::on`] or [`Client::on`].
///
/// `parameters` fill `$1`, `$2`, … and are never read as SQL. Write `()` for none and `(value,)` for one.
#[derive(Debug, Clone, Copy)]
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
        let rows = self.query(sql, parameters).await?;
        Ok(rows.affected().unwrap_or(rows.len() as u64))
    }

    /// Runs a statement, and returns its rows.
    pub async fn query(self, sql: &str, parameters: impl Parameters) -> Result<Rows> {
        let parameters = parameters.into_values().into_iter().map(Into::into).collect();
        let (resource, statement) = (self.name.to_owned(), v1::Statement { sql: sql.to_owned(), parameters });
        let response = match self.scope {
            Scope::Alone(client) => client.execute(resource, statement).await?,
            Scope::Within(transaction) => transaction.execute(resource, statement).await?,
        };
        Ok(Rows::new(response.result.unwrap_or_default()))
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
