//! Gathers a statement's rows, and sends them ahead in parts.

use std::mem;

use prost::Message;
use unanim_proto::v1;
use unanim_rpc::Parts;

use crate::Result;

const PART_BYTES: usize = 128 << 10;

pub struct Rows<'a> {
    parts: &'a Parts,
    result: v1::StatementResult,
    bytes: usize,
    pub count: u64,
}

impl<'a> Rows<'a> {
    pub fn new(columns: Vec<String>, parts: &'a Parts) -> Self {
        Self { parts, result: v1::StatementResult { columns, ..Default::default() }, bytes: 0, count: 0 }
    }

    pub async fn push(&mut self, row: v1::Row) -> Result<()> {
        (self.bytes, self.count) = (self.bytes + row.encoded_len() + 2, self.count + 1);
        self.result.rows.push(row);
        if self.bytes >= PART_BYTES {
            self.bytes = 0;
            let (columns, rows) = (self.result.columns.clone(), mem::take(&mut self.result.rows));
            self.parts.send(v1::StatementResult { columns, rows, ..Default::default() }).await?;
        }
        Ok(())
    }

    pub fn finish(self, affected: Option<u64>) -> v1::StatementResult {
        v1::StatementResult { affected, ..self.result }
    }
}
