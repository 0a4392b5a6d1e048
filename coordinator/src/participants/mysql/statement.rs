//! A user's statement: checked, prepared and run.

use mysql_async::consts::StatusFlags;
use mysql_async::prelude::Queryable;
use prost::Message;
use unanim_proto::{Error, Outcome, SqlState, v1};
use unanim_rpc::Parts;

use super::{Thread, failure, values};
use crate::Result;
use crate::participants::database::Rows;
use crate::participants::database::sql::{self, EXECUTABLE_COMMENT, Sql, Syntax};

const BOUND_BYTES_MAX: usize = 2 * unanim_rpc::MESSAGE_BYTES_MAX;

const CHANGES: [&str; 5] = ["INSERT", "UPDATE", "DELETE", "REPLACE", "LOAD"];

/// These commit first. The server would refuse them too, but only some with a clear reason.
const COMMIT_IMPLICITLY: [&str; 21] = [
    "ALTER",
    "BACKUP",
    "BINLOG",
    "CACHE",
    "CHANGE",
    "CHECK",
    "CREATE",
    "DROP",
    "FLUSH",
    "GRANT",
    "INSTALL",
    "LOCK",
    "OPTIMIZE",
    "RENAME",
    "REPAIR",
    "RESET",
    "REVOKE",
    "STOP",
    "TRUNCATE",
    "UNINSTALL",
    "UNLOCK",
];

/// These run statements that we cannot see.
const HIDE_OTHERS: [&str; 11] =
    ["BEGIN", "CASE", "DECLARE", "EXECUTE", "FOR", "IF", "LOOP", "PREPARE", "REPEAT", "WHILE", EXECUTABLE_COMMENT];

/// Refuses what would take the transaction out of our hands.
fn admit(sql: Sql, is_in_branch: bool) -> Result<()> {
    let wraps = sql.mentions(&["SET", "STATEMENT"]);
    // A routine or a block may hold further statements. Any other second statement is the server's to refuse.
    let count = if is_in_branch { usize::MAX } else { 1 };
    for head in sql.heads(|token| token == ";" || (wraps && token.eq_ignore_ascii_case("FOR"))).take(count) {
        let head = head.each_ref().map(String::as_str);
        let is_refused = match head {
            ["LOAD", ..] if head.contains(&"LOCAL") => {
                return Err(Error::new(SqlState::NOT_SUPPORTED, "LOAD DATA LOCAL is not supported"));
            }
            ["XA", "RECOVER", ..] => false,
            ["XA", "COMMIT" | "ROLLBACK", ..] | ["BEGIN", "NOT", ..] => is_in_branch,
            ["START", second, ..] => is_in_branch || second == "TRANSACTION",
            ["XA" | "BEGIN" | "COMMIT" | "ROLLBACK" | "SAVEPOINT" | "RELEASE", ..] | ["SET", "TRANSACTION", ..] => true,
            ["CREATE" | "DROP", "TEMPORARY", ..] | ["CREATE", "OR", _, "TEMPORARY"] => false,
            ["ANALYZE", rest @ ..] => is_in_branch && rest[..2].iter().any(|it| it.starts_with("TABLE")),
            ["SET", "PASSWORD" | EXECUTABLE_COMMENT, ..] | ["<", ..] => is_in_branch,
            // Or a label, which starts a block.
            [verb, second, ..] => {
                is_in_branch && (COMMIT_IMPLICITLY.contains(&verb) || HIDE_OTHERS.contains(&verb) || second == ":")
            }
        };
        if is_refused {
            return Err(sql::transaction_control(is_in_branch));
        }
    }
    Ok(())
}

impl Thread {
    /// Returns whether it seems to have changed or locked rows.
    pub(super) async fn run_statement(
        &mut self,
        statement: &v1::Statement,
        parts: &Parts,
        is_in_branch: bool,
    ) -> Result<(v1::StatementResult, bool)> {
        let backslash_escapes = self.has_status(StatusFlags::SERVER_STATUS_NO_BACKSLASH_ESCAPES) != Some(true);
        let sql = Sql::new(&statement.sql, Syntax::Mysql { backslash_escapes });
        let parameters = sql::values(statement)?.into_iter().map(values::parameter).collect::<Result<Vec<_>>>()?;
        admit(sql, is_in_branch)?;
        let bound = sql.bind(statement, |index| parameters[index].0.clone())?;
        // Each use of a value is sent as a copy.
        if bound.order.iter().map(|&index| statement.parameters[index].encoded_len()).sum::<usize>() > BOUND_BYTES_MAX {
            let message = format!("a statement's values may have {} MiB, counting each use", BOUND_BYTES_MAX >> 20);
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
        }
        // As a prepared statement, because the connection would otherwise run any number of them.
        let prepared = self.conn.prep(bound.text).await.map_err(|error| match error {
            mysql_async::Error::Driver(mysql_async::DriverError::MixedParams) => mismatch(),
            other => failure(other),
        })?;
        if usize::from(prepared.num_params()) != bound.order.len() {
            return Err(mismatch());
        }
        let parameters: Vec<_> = bound.order.iter().map(|&index| parameters[index].1.clone()).collect();
        let mut result = self.conn.exec_iter(&prepared, parameters).await.map_err(failure)?;

        let columns = result.columns().unwrap_or_default();
        let mut rows = Rows::new(columns.iter().map(|column| column.name_str().into_owned()).collect(), parts);
        let matched = result.affected_rows();
        while let Some(row) = result.next().await.map_err(failure)? {
            // The server goes on without us.
            let unknown = |error: Error| if is_in_branch { error } else { error.with_outcome(Outcome::Unknown) };
            rows.push(values::read_row(row, &columns)).await.map_err(unknown)?;
        }
        // A procedure may have more results. Only their errors count.
        result.drop_result().await.map_err(failure)?;

        let verb = sql.verb();
        let changes = CHANGES.contains(&&*verb) || (verb == "WITH" && columns.is_empty());
        let affected = changes.then_some(if columns.is_empty() { matched } else { rows.count });
        let locks = [["FOR", "UPDATE"], ["FOR", "SHARE"], ["SHARE", "MODE"]].iter().any(|words| sql.mentions(words));
        let wrote = affected.is_some_and(|count| count > 0) || verb == "CALL" || locks;
        Ok((rows.finish(affected), wrote && !self.is_read_only))
    }
}

fn mismatch() -> Error {
    Error::new(SqlState::UNDEFINED_PARAMETER, "the statement has placeholders for which no values are given")
}
