use std::sync::Arc;
use std::{fmt, vec};

use unanim_proto::v1;
use unanim_rpc::{CallError, Connection, CoordinatorApi, Exchange, Step};

use crate::statements::Turn;
use crate::{Client, Error, Result, Row, Rows};

/// The rows of a running statement, from [`Resource::stream`](crate::Resource::stream).
///
/// The statement has succeeded only once [`Self::next`] returns `None`. Dropping the stream earlier cancels the
/// statement, and its transaction can then only roll back.
pub struct RowStream<'a> {
    /// Present until the answer has come.
    running: Option<(Exchange<v1::ExecuteRequest>, Ending<'a>)>,
    failure: Option<Error>,
    columns: Arc<[String]>,
    rows: vec::IntoIter<v1::Row>,
    affected: Option<u64>,
    output: Vec<String>,
}

/// What the end of a statement means.
pub(crate) enum Ending<'a> {
    /// It commits by itself, and this words its failure.
    Alone(&'a Client, fn(CallError) -> Error),
    Within(Turn<'a>),
}

impl Ending<'_> {
    fn failed(self, error: CallError) -> Error {
        match self {
            Self::Alone(_, word) => word(error),
            Self::Within(turn) => {
                turn.end(Some(&error));
                error.into()
            }
        }
    }
}

impl<'a> RowStream<'a> {
    pub(crate) async fn open(
        connection: &Connection<CoordinatorApi>,
        request: v1::ExecuteRequest,
        ending: Ending<'a>,
    ) -> Result<Self> {
        let running = match connection.start(request).await {
            Ok(exchange) => Some((exchange, ending)),
            Err(error) => return Err(ending.failed(error)),
        };
        let (columns, rows, output) = ([].into(), Default::default(), Vec::new());
        let mut stream = Self { running, failure: None, columns, rows, affected: None, output };
        stream.receive().await?;
        Ok(stream)
    }

    /// Notes that the caller has it, and may try another statement before it ends.
    pub(crate) fn handed_out(self) -> Self {
        if let Some((_, Ending::Within(turn))) = &self.running {
            turn.set_streaming(true);
        }
        self
    }

    /// The names of the columns. Empty unless the statement returns rows.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// How many rows an INSERT, UPDATE, DELETE or MERGE matched, once the stream has ended.
    pub fn affected(&self) -> Option<u64> {
        self.affected
    }

    /// The lines that a node's routines wrote with `DBMS_OUTPUT`, once the stream has ended or failed.
    pub fn output(&self) -> &[String] {
        &self.output
    }

    /// The next row, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Row>> {
        loop {
            if let Some(row) = self.rows.next() {
                return Ok(Some(Row { columns: self.columns.clone(), values: row.try_into()? }));
            }
            if !self.receive().await? {
                return self.failure.clone().map_or(Ok(None), Err);
            }
        }
    }

    pub(crate) async fn collect(mut self) -> Result<Rows> {
        let mut rows = Vec::with_capacity(self.rows.len());
        while let Some(row) = self.next().await? {
            rows.push(row);
        }
        Ok(Rows { columns: self.columns, rows, affected: self.affected, output: self.output })
    }

    /// Returns false if there was nothing more to come.
    async fn receive(&mut self) -> Result<bool> {
        let Some((exchange, _)) = &mut self.running else { return Ok(false) };
        let result = match exchange.next().await {
            Step::Part(part) => part,
            Step::Answer(answer) => {
                let (_, ending) = self.running.take().expect("it was running just now");
                match (answer, ending) {
                    (Err(error), ending) => return Err(self.failure.insert(ending.failed(error)).clone()),
                    (Ok(response), ending) => {
                        match ending {
                            Ending::Alone(client, _) => client.observe(response.clock),
                            Ending::Within(turn) => turn.end(None),
                        }
                        response.result.unwrap_or_default()
                    }
                }
            }
        };
        if self.columns.is_empty() {
            self.columns = result.columns.into();
        }
        (self.rows, self.affected) = (result.rows.into_iter(), result.affected);
        self.output.extend(result.output);
        Ok(true)
    }
}

impl fmt::Debug for RowStream<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowStream").field("columns", &self.columns).finish()
    }
}
