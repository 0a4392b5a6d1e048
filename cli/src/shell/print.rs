//! Prints replies, as text or as one line of JSON each. A large result is printed as it comes.

use std::io::{self, Write};

use serde_json::json;
use unanim_client::{Error, Outcome, SqlState, Value};

use super::Reply;
use crate::text::{complain, say, table};

/// A result is printed whole up to about this size, and in pieces beyond it.
const HELD_BYTES_MAX: usize = 4 << 20;

/// For one statement.
#[derive(Default)]
pub struct Printer {
    json: bool,
    pub columns: Vec<String>,
    /// Those not yet printed.
    pub rows: Vec<Vec<Value>>,
    held_bytes: usize,
    printed: u64,
}

impl Printer {
    pub fn new(json: bool) -> Self {
        Self { json, ..Self::default() }
    }

    pub fn add(&mut self, row: Vec<Value>) -> Result<(), Error> {
        let length = |value: &Value| match value {
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            _ => 0,
        };
        self.held_bytes += size_of_val(&row[..]) + row.iter().map(length).sum::<usize>();
        self.rows.push(row);
        if self.held_bytes > HELD_BYTES_MAX {
            self.print_rows().map_err(|error| Error::new(SqlState::IO_ERROR, format!("cannot print: {error}")))?;
        }
        Ok(())
    }

    fn json_rows(&self) -> Vec<serde_json::Value> {
        self.rows.iter().map(|row| row.iter().map(json_value).collect()).collect()
    }

    fn print_rows(&mut self) -> io::Result<()> {
        if self.json {
            let start = if self.printed == 0 {
                format!("{{\"columns\":{},\"rows\":[", json!(self.columns))
            } else {
                String::new()
            };
            let rows = self.json_rows().into_iter().zip(self.printed..);
            let rows: String =
                rows.map(|(row, number)| format!("{}{row}", if number == 0 { "" } else { "," })).collect();
            io::stdout().write_all((start + &rows).as_bytes())?;
        } else if self.printed == 0 || !self.rows.is_empty() {
            say(table(&self.columns, &self.rows))?;
        }
        (self.printed, self.held_bytes) = (self.printed + self.rows.len() as u64, 0);
        self.rows.clear();
        Ok(())
    }

    pub fn finish(mut self, reply: &Reply) -> io::Result<()> {
        let has_rows = matches!(reply, Reply::Ran { .. }) && !self.columns.is_empty();
        if !self.json {
            return if has_rows {
                self.print_rows().and_then(|()| say(format_args!("({})", count(self.printed))))
            } else {
                print_text(reply)
            };
        }
        let mut line = json_reply(reply);
        if self.printed > 0 {
            // Whether it succeeded was not known when the line began, so that comes last.
            self.print_rows()?;
            return say(format_args!("],{}", &line.to_string()[1..]));
        }
        if has_rows {
            (line["columns"], line["rows"]) = (json!(self.columns), self.json_rows().into());
        }
        say(line)
    }
}

fn count(rows: u64) -> String {
    if rows == 1 { "1 row".to_owned() } else { format!("{rows} rows") }
}

fn print_text(reply: &Reply) -> io::Result<()> {
    match reply {
        Reply::Ran { affected: Some(affected) } => say(format_args!("{} affected", count(*affected))),
        Reply::Ran { affected: None } | Reply::Done => say("OK"),
        Reply::Begun { transaction } => say(format_args!("began {transaction}")),
        Reply::Committed(it) if it.pending.is_empty() => say(format_args!("committed ({})", it.protocol)),
        Reply::Committed(it) => say(format_args!("committed ({}), pending on {}", it.protocol, it.pending.join(", "))),
        Reply::RolledBack { .. } => say("rolled back"),
        Reply::Failed { error, .. } => {
            complain(format_args!("error {}: {}", error.sqlstate(), error.message()));
            Ok(())
        }
    }
}

fn json_reply(reply: &Reply) -> serde_json::Value {
    match reply {
        Reply::Ran { affected: Some(count) } => json!({"ok": true, "affected": count}),
        Reply::Ran { affected: None } | Reply::Done => json!({"ok": true}),
        Reply::Begun { transaction } => json!({"ok": true, "transaction": transaction}),
        Reply::Committed(committed) => {
            let mut reply = json!({
                "ok": true,
                "transaction": committed.id,
                "outcome": Outcome::Committed.to_string(),
                "protocol": committed.protocol.to_string(),
            });
            if !committed.pending.is_empty() {
                reply["pending"] = json!(committed.pending);
            }
            reply
        }
        Reply::RolledBack { transaction } => {
            json!({"ok": true, "transaction": transaction, "outcome": Outcome::RolledBack.to_string()})
        }
        Reply::Failed { transaction, error } => {
            let mut reply = json!({"ok": false});
            if let Some(transaction) = transaction {
                reply["transaction"] = json!(transaction);
            }
            if let Some(outcome) = error.outcome() {
                reply["outcome"] = json!(outcome.to_string());
            }
            reply["error"] = json!({
                "sqlstate": error.sqlstate().as_str(),
                "message": error.message(),
                "retryable": error.is_retryable(),
            });
            if let Some(resource) = error.resource() {
                reply["error"]["resource"] = json!(resource);
            }
            if let Some(code) = error.native_code() {
                reply["error"]["native_code"] = json!(code);
            }
            reply
        }
    }
}

fn json_value(value: &Value) -> serde_json::Value {
    match value {
        Value::Null => json!(null),
        Value::Boolean(boolean) => json!(boolean),
        Value::Integer(integer) => json!(integer),
        Value::Unsigned(integer) => json!(integer),
        // By way of its digits, or 0.1 would come out as 0.10000000149011612.
        Value::Real(float) if float.is_finite() => json!(float.to_string().parse::<f64>().ok()),
        Value::Double(float) if float.is_finite() => json!(float),
        other => json!(other.to_string()),
    }
}
