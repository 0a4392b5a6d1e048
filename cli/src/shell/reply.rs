//! What a statement comes to, and its two printed forms.

use std::io;

use serde_json::json;
use unanim_client::{Error, Outcome, Protocol, Value};

use crate::text::{complain, say, table};

pub enum Reply {
    Rows { columns: Vec<String>, rows: Vec<Vec<Value>> },
    Affected(u64),
    Done,
    Begun { transaction: String },
    Committed { transaction: String, protocol: Protocol },
    RolledBack { transaction: String },
    Failed { transaction: Option<String>, error: Error },
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Failed { transaction: None, error }
    }
}

impl Reply {
    pub fn of_statement(columns: Vec<String>, rows: Vec<Vec<Value>>, affected: Option<u64>) -> Self {
        match affected {
            _ if !columns.is_empty() => Self::Rows { columns, rows },
            Some(count) => Self::Affected(count),
            None => Self::Done,
        }
    }

    pub fn print_json(&self) -> io::Result<()> {
        say(match self {
            Self::Rows { columns, rows } => {
                let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(json_value).collect()).collect();
                json!({"ok": true, "columns": columns, "rows": rows})
            }
            Self::Affected(count) => json!({"ok": true, "affected": count}),
            Self::Done => json!({"ok": true}),
            Self::Begun { transaction } => json!({"ok": true, "transaction": transaction}),
            Self::Committed { transaction, protocol } => {
                json!({
                    "ok": true,
                    "transaction": transaction,
                    "outcome": Outcome::Committed.to_string(),
                    "protocol": protocol.to_string(),
                })
            }
            Self::RolledBack { transaction } => {
                json!({"ok": true, "transaction": transaction, "outcome": Outcome::RolledBack.to_string()})
            }
            Self::Failed { transaction, error } => {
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
                reply
            }
        })
    }

    pub fn print_text(&self) -> io::Result<()> {
        let count = |count: u64| if count == 1 { "1 row".to_owned() } else { format!("{count} rows") };
        match self {
            Self::Rows { columns, rows } => {
                say(format_args!("{}\n({})", table(columns, rows), count(rows.len() as u64)))
            }
            Self::Affected(affected) => say(format_args!("{} affected", count(*affected))),
            Self::Done => say("OK"),
            Self::Begun { transaction } => say(format_args!("began {transaction}")),
            Self::Committed { protocol, .. } => say(format_args!("committed ({protocol})")),
            Self::RolledBack { .. } => say("rolled back"),
            Self::Failed { error, .. } => {
                complain(format_args!("error {}: {}", error.sqlstate(), error.message()));
                Ok(())
            }
        }
    }
}

fn json_value(value: &Value) -> serde_json::Value {
    match value {
        Value::Null => json!(null),
        Value::Boolean(boolean) => json!(boolean),
        Value::Integer(integer) => json!(integer),
        other => json!(other.to_string()),
    }
}
