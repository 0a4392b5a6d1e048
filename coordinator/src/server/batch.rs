//! A whole transaction in one request.

use std::cmp::Ordering;
use std::sync::Arc;

use prost::Message;
use tokio_util::sync::CancellationToken;
use unanim_proto::{Error, Outcome, SqlState, v1};
use unanim_rpc::{Caller, MESSAGE_BYTES_MAX, Parts};

use crate::coordinator::Begun;
use crate::driver::Step;
use crate::ids::Token;
use crate::protocol::Success;
use crate::{Coordinator, Result};

/// Checked before the commit, after which an answer that is too large could not be taken back.
const RESULT_BYTES_MAX: usize = MESSAGE_BYTES_MAX / 2;

/// What a result adds to the answer, even if it is empty.
const RESULT_OVERHEAD: usize = 8;

impl Coordinator {
    pub(super) fn reserve(&self) -> String {
        let id = self.new_id();
        self.registry.lock().reserve(id);
        id.to_string()
    }

    pub(super) async fn batch(
        self: Arc<Self>,
        request: v1::BatchRequest,
        caller: Caller,
        cancel: CancellationToken,
    ) -> Result<v1::BatchResponse> {
        let reserved = Some(&request.transaction).filter(|id| !id.is_empty()).map(|id| id.parse()).transpose()?;
        request.check_limits()?;
        let begun = self.begin(request.options.unwrap_or_default(), reserved, cancel.clone()).await;
        // An id that is not reserved may be that of an earlier call, which may have committed.
        let not_begun = |error: Error| {
            if error.sqlstate() == SqlState::NO_TRANSACTION || error.outcome().is_some() {
                error
            } else {
                error.rolled_back()
            }
        };
        let (transaction, commit, mut results) = match begun.map_err(not_begun)? {
            Begun::RepeatOf(first) => (request.transaction, self.confirm(Success::RepeatOf(first)).await?, Vec::new()),
            Begun::New { originator: token, .. } => {
                match self.run_all(token, request.statements, caller, &cancel).await {
                    Ok(results) => (token.id.to_string(), self.clone().commit(token)?.await?, results),
                    Err(error) => {
                        if let Ok(rolled_back) = self.rollback(token) {
                            rolled_back.await;
                        }
                        if self.log.mixed().contains_key(&token.id) {
                            let what = "rolled back, but one of its branches had committed";
                            return Err(error.leading_to(SqlState::XA_MIXED, what).with_outcome(Outcome::Mixed));
                        }
                        return Err(error.rolled_back());
                    }
                }
            }
        };
        if !commit.repeat_of.is_empty() {
            results.clear();
        }
        let next_transaction = reserved.map(|_| self.reserve()).unwrap_or_default();
        Ok(v1::BatchResponse { transaction, commit: Some(commit), results, next_transaction })
    }

    async fn run_all(
        self: &Arc<Self>,
        token: Token,
        statements: Vec<v1::BatchStatement>,
        caller: Caller,
        cancel: &CancellationToken,
    ) -> Result<Vec<v1::StatementResult>> {
        let (mut results, mut bytes, count) = (Vec::new(), 0, statements.len());
        for (v1::BatchStatement { resource, statement, expected_rows }, number) in statements.into_iter().zip(1..) {
            let placed = |error: Error| error.leading_to(error.sqlstate(), &format!("statement {number}"));
            let (statement, parts) = (statement.unwrap_or_default(), Parts::collected());
            let is_last_write = number == count && expected_rows != Some(0) && is_change(&statement.sql);
            let step =
                Step::Execute { resource: resource.clone(), statement, parts: parts.clone(), is_last_write, caller };
            let mut result = self.clone().step(token, step, cancel.clone())?.await.map_err(placed)?;
            result.rows.splice(..0, parts.take_collected());
            expected_rows.map_or(Ok(()), |it| check_count(&result, it)).map_err(|error| placed(error.at(&resource)))?;
            bytes += result.encoded_len() + RESULT_OVERHEAD;
            if bytes > RESULT_BYTES_MAX {
                let message = format!("the results of a batch may have {} MiB", RESULT_BYTES_MAX >> 20);
                return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
            }
            results.push(result);
        }
        Ok(results)
    }
}

/// A wrong guess costs only time.
fn is_change(sql: &str) -> bool {
    let verb = sql.split_ascii_whitespace().next().unwrap_or_default();
    ["INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|it| it.eq_ignore_ascii_case(verb))
}

fn check_count(result: &v1::StatementResult, expected: u64) -> Result<()> {
    let matched = result.affected.unwrap_or(result.rows.len() as u64);
    let sqlstate = match matched.cmp(&expected) {
        Ordering::Equal => return Ok(()),
        Ordering::Less => SqlState::NO_ROW,
        Ordering::Greater => SqlState::TOO_MANY_ROWS,
    };
    Err(Error::new(sqlstate, format!("expected to match {expected} rows, but matched {matched}")))
}
