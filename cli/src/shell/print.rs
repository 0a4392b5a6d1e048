//! Prints replies, as text, as CSV or as one line of JSON each. A large result is printed as it comes.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use comfy_table::CellAlignment;
use serde_json::json;
use unanim_client::{Error, Outcome, SqlState, Value};

use super::Reply;
use crate::text::{complain, printable, say, table};

/// A result is printed whole up to about this size, and in pieces beyond it.
const HELD_BYTES_MAX: usize = 4 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Table,
    Csv,
    Json,
}

/// For one statement.
#[derive(Default)]
pub struct Printer {
    format: Format,
    pub columns: Vec<String>,
    /// Those not yet printed.
    pub rows: Vec<Vec<Value>>,
    /// What routines wrote with DBMS_OUTPUT.
    pub output: Vec<String>,
    held_bytes: usize,
    printed: u64,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Self { format, ..Self::default() }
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
        if self.format == Format::Json {
            let start = if self.printed == 0 {
                format!("{{\"columns\":{},\"rows\":[", json!(self.columns))
            } else {
                String::new()
            };
            let rows = self.json_rows().into_iter().zip(self.printed..);
            let rows: String =
                rows.map(|(row, number)| format!("{}{row}", if number == 0 { "" } else { "," })).collect();
            io::stdout().write_all((start + &rows).as_bytes())?;
        } else if self.format == Format::Csv {
            let header = (self.printed == 0).then(|| self.columns.iter().map(|name| name.as_str().into()).collect());
            let is_terminal = io::stdout().is_terminal();
            let lines: String =
                header.iter().chain(&self.rows).map(|row: &Vec<_>| csv_line(row, is_terminal)).collect();
            io::stdout().write_all(lines.as_bytes())?;
        } else if self.printed == 0 || !self.rows.is_empty() {
            let mut table = table(&self.columns, &self.rows);
            for (index, column) in table.column_iter_mut().enumerate() {
                if self.rows.iter().filter_map(|row| row.get(index)).any(is_number) {
                    column.set_cell_alignment(CellAlignment::Right);
                }
            }
            say(table)?;
        }
        (self.printed, self.held_bytes) = (self.printed + self.rows.len() as u64, 0);
        self.rows.clear();
        Ok(())
    }

    pub fn finish(mut self, reply: &Reply, took: Option<Duration>) -> io::Result<()> {
        let has_rows = matches!(reply, Reply::Ran { .. }) && !self.columns.is_empty();
        let milliseconds = took.map(|took| took.as_secs_f64() * 1e3);
        if self.format != Format::Json {
            for line in self.output.iter().flat_map(|text| text.split('\n')).map(|line| line.replace('\t', "    ")) {
                if self.format == Format::Csv { complain(line) } else { say(printable(line))? }
            }
            has_rows.then(|| self.print_rows()).transpose()?;
            let summary = if has_rows { format!("({})", count(self.printed)) } else { summary(reply) };
            match reply {
                Reply::Failed { .. } => complain(summary),
                // Only the rows are CSV.
                _ if self.format == Format::Csv => io::stdout().flush().map(|()| complain(summary))?,
                _ => say(summary)?,
            }
            milliseconds.inspect(|it| complain(format_args!("time: {it:.3} ms")));
            return Ok(());
        }
        let mut line = json_reply(reply);
        milliseconds.inspect(|it| line["ms"] = json!(it));
        if !self.output.is_empty() {
            line["output"] = json!(self.output);
        }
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

fn is_number(value: &Value) -> bool {
    matches!(value, Value::Integer(_) | Value::Unsigned(_) | Value::Decimal(_) | Value::Real(_) | Value::Double(_))
}

/// As in PostgreSQL, NULL is nothing at all, and empty text is in quotes.
fn csv_line(row: &[Value], is_terminal: bool) -> String {
    let field = |value: &Value| match if is_terminal { printable(value) } else { value.to_string() } {
        _ if matches!(value, Value::Null) => String::new(),
        text if text.is_empty() || text.contains([',', '"', '\n', '\r']) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        text => text,
    };
    row.iter().map(field).collect::<Vec<_>>().join(",") + "\n"
}

fn summary(reply: &Reply) -> String {
    match reply {
        Reply::Ran { affected: Some(affected) } => format!("{} affected", count(*affected)),
        Reply::Ran { affected: None } | Reply::Done => "OK".to_owned(),
        Reply::Begun { transaction } => format!("began {transaction}"),
        Reply::Committed(it) if it.pending.is_empty() => format!("committed ({})", it.protocol),
        Reply::Committed(it) => format!("committed ({}), pending on {}", it.protocol, it.pending.join(", ")),
        Reply::RolledBack { .. } => "rolled back".to_owned(),
        Reply::Failed { error, .. } => format!("error {}: {}", error.sqlstate(), error.message()),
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
            if let Some(position) = error.position() {
                reply["error"]["position"] = json!(position);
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
