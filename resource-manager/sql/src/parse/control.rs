//! Parses transaction control, variables, explicit locks and XA, in the spellings of MySQL, Oracle and PostgreSQL.

use std::time::Duration;

use sqlparser::tokenizer::Token;
use unanim_engine::{Isolation, Mode};
use unanim_proto::{Error, SqlState, Xid};

use super::Parsed;
use super::words::Words;
use crate::{Control, Listing, Modes, Result, Scope, Setting, TableLock, Xa, unsupported};

/// `None`, with nothing taken, if it is no such statement.
pub fn parse(words: &mut Words) -> Result<Option<Parsed>> {
    let parsed =
        if !words.sees("LOCK INSTANCE") && ["LOCK TABLES", "LOCK TABLE", "LOCK"].iter().any(|it| words.take(it)) {
            lock(words)?
        } else if let Some(control) = control(words)? {
            Parsed::Control(control)
        } else {
            return Ok(None);
        };
    if words.is_done() { Ok(Some(parsed)) } else { Err(words.expected("the end of the statement")) }
}

fn control(words: &mut Words) -> Result<Option<Control>> {
    Ok(Some(if ["BEGIN WORK", "BEGIN TRANSACTION", "BEGIN", "START TRANSACTION"].iter().any(|it| words.take(it)) {
        Control::Begin(modes(words)?)
    } else if let Some(commit) = words.choose(&[("COMMIT", true), ("END", true), ("ROLLBACK", false), ("ABORT", false)])
    {
        end(words, commit)?
    } else if words.take("SAVEPOINT") {
        Control::Savepoint(words.name()?)
    } else if words.take("RELEASE SAVEPOINT") || words.take("RELEASE") {
        Control::ReleaseSavepoint(words.name()?)
    } else if words.take("SET") {
        set(words)?
    } else if words.take("SHOW") {
        show(words)?
    } else if words.take("UNLOCK TABLES") || words.take("UNLOCK TABLE") {
        Control::UnlockTables
    } else if words.take("FLUSH TABLES WITH READ LOCK") || words.take("FLUSH TABLE WITH READ LOCK") {
        Control::FlushTablesWithReadLock
    } else if words.sees("FLUSH") {
        return Err(unsupported("FLUSH, other than FLUSH TABLES WITH READ LOCK,"));
    } else if words.take("LOCK INSTANCE") {
        words.expect("FOR BACKUP")?;
        Control::LockInstance
    } else if words.take("UNLOCK INSTANCE") {
        Control::UnlockInstance
    } else if words.take("DESCRIBE") || words.take("DESC") {
        Control::Show(Listing::Columns(words.relation()?))
    } else if words.take("ANALYZE TABLE") || words.take("ANALYZE") {
        Control::Analyze(if words.is_done() { Vec::new() } else { words.list(Words::relation)? })
    } else if words.take("CHECKPOINT") {
        Control::Checkpoint
    } else if words.take("KILL QUERY") {
        Control::Cancel { session: words.number("the number of a session")? }
    } else if words.take("XA") {
        Control::Xa(xa(words)?)
    } else {
        return Ok(None);
    }))
}

fn modes(words: &mut Words) -> Result<Modes> {
    const LEVELS: &[(&str, Isolation)] = &[
        ("READ UNCOMMITTED", Isolation::ReadUncommitted),
        ("READ COMMITTED", Isolation::ReadCommitted),
        ("REPEATABLE READ", Isolation::RepeatableRead),
        ("SNAPSHOT", Isolation::Snapshot),
        ("SERIALIZABLE", Isolation::Serializable),
    ];
    let contradiction = |what| Error::new(SqlState::SYNTAX, format!("syntax error: {what}"));
    let mut modes = Modes::default();
    let mut more = !words.is_done();
    while more {
        if words.take("ISOLATION LEVEL") {
            let level = words.choose(LEVELS).ok_or_else(|| words.expected("an isolation level"))?;
            if modes.isolation.replace(level).is_some_and(|earlier| earlier != level) {
                return Err(contradiction("two isolation levels are given"));
            }
        } else if let Some(read_only) = words.choose(&[("READ ONLY", true), ("READ WRITE", false)]) {
            if modes.read_only.replace(read_only) == Some(!read_only) {
                return Err(contradiction("READ ONLY and READ WRITE exclude each other"));
            }
        } else if words.take("WITH CONSISTENT SNAPSHOT") {
            modes.consistent_snapshot = true;
        } else {
            return Err(words.expected("ISOLATION LEVEL, READ ONLY, READ WRITE or WITH CONSISTENT SNAPSHOT"));
        }
        more = words.take_token(&Token::Comma) || !words.is_done();
    }
    Ok(modes)
}

fn end(words: &mut Words, commit: bool) -> Result<Control> {
    if words.sees("PREPARED") {
        return Err(unsupported("finishing a prepared transaction other than by XA COMMIT or XA ROLLBACK"));
    }
    let _ = words.take("WORK") || words.take("TRANSACTION");
    if !commit && (words.take("TO SAVEPOINT") || words.take("TO")) {
        return Ok(Control::RollbackTo(words.name()?));
    }
    let chain = words.choose(&[("AND CHAIN", true), ("AND NO CHAIN", false)]);
    let release = words.choose(&[("RELEASE", true), ("NO RELEASE", false)]);
    if (chain, release) == (Some(true), Some(true)) {
        return Err(Error::new(SqlState::SYNTAX, "syntax error: AND CHAIN and RELEASE exclude each other"));
    }
    Ok(Control::End { commit, chain, release })
}

fn scope(words: &mut Words) -> Option<Scope> {
    words.choose(&[("GLOBAL", Scope::Global), ("SESSION", Scope::Session), ("LOCAL", Scope::Session)])
}

fn set(words: &mut Words) -> Result<Control> {
    let mut named = scope(words);
    if words.take("TRANSACTION") || words.take("CHARACTERISTICS AS TRANSACTION") {
        let modes = modes(words)?;
        if modes == Modes::default() || modes.consistent_snapshot {
            return Err(Error::new(SqlState::SYNTAX, "SET TRANSACTION takes ISOLATION LEVEL, READ ONLY or READ WRITE"));
        }
        return Ok(Control::SetTransaction(named, modes));
    }
    let settings = words.list(|words| {
        // As in MySQL, a keyword holds for the rest of the list, and `@@global.` for one variable.
        named = scope(words).or(named);
        let mut prefixed = None;
        if words.take_token(&Token::AtAt) {
            prefixed = scope(words).or(Some(Scope::Session));
            words.take_token(&Token::Period);
        }
        let name = words.name()?;
        if !words.take_token(&Token::Eq) && !words.take("TO") {
            return Err(words.expected("= or TO"));
        }
        let value = if words.take("DEFAULT") { None } else { Some(setting_value(words)?) };
        Ok(Setting { scope: prefixed.or(named).unwrap_or(Scope::Session), name, value })
    });
    Ok(Control::Set(settings?))
}

fn setting_value(words: &mut Words) -> Result<String> {
    let sign = if words.take_token(&Token::Minus) { "-" } else { "" };
    words.read("a value", |token| match token {
        Token::Word(word) => Some(format!("{sign}{}", word.value)),
        Token::Number(text, _) | Token::SingleQuotedString(text) => Some(format!("{sign}{text}")),
        _ => None,
    })
}

fn show(words: &mut Words) -> Result<Control> {
    if words.take("LOCKS") {
        return Ok(Control::ShowLocks);
    }
    if words.take("TRANSACTIONS") {
        return Ok(Control::ShowTransactions);
    }
    let of_table = |words: &mut Words| {
        if words.take("FROM") || words.take("IN") { words.relation() } else { Err(words.expected("FROM")) }
    };
    if words.take("TABLES") || words.take("FULL TABLES") {
        return Ok(Control::Show(Listing::Tables { like: like(words)? }));
    }
    if words.take("SEQUENCES") {
        return Ok(Control::Show(Listing::Sequences));
    }
    if words.take("ROUTINES") {
        return Ok(Control::Show(Listing::Routines));
    }
    if words.take("TRIGGERS") {
        return Ok(Control::Show(Listing::Triggers));
    }
    if let Some(is_trigger) = words.choose(&[
        ("CREATE PROCEDURE", false),
        ("CREATE FUNCTION", false),
        ("CREATE PACKAGE", false),
        ("CREATE TRIGGER", true),
    ]) {
        return Ok(Control::Show(Listing::Source { name: words.relation()?, is_trigger }));
    }
    if words.take("COLUMNS") {
        return Ok(Control::Show(Listing::Columns(of_table(words)?)));
    }
    if ["INDEXES", "INDEX", "KEYS", "CONSTRAINTS"].iter().any(|it| words.take(it)) {
        return Ok(Control::Show(Listing::Constraints(of_table(words)?)));
    }
    let scope = scope(words).unwrap_or(Scope::Session);
    if !words.take("VARIABLES") {
        return Err(unsupported(format_args!("SHOW {}", words.name()?.to_uppercase())));
    }
    Ok(Control::ShowVariables { scope, like: like(words)? })
}

fn like(words: &mut Words) -> Result<Option<String>> {
    let text = |token: &Token| if let Token::SingleQuotedString(text) = token { Some(text.clone()) } else { None };
    words.take("LIKE").then(|| words.read("a pattern in quotes", text)).transpose()
}

/// Oracle's `LOCK TABLE t IN … MODE` or MySQL's `LOCK TABLES t READ`, whichever the first item turns out to be.
fn lock(words: &mut Words) -> Result<Parsed> {
    const ACCESS: &[(&str, bool)] =
        &[("READ LOCAL", false), ("READ", false), ("LOW_PRIORITY WRITE", true), ("WRITE", true)];
    let mut tables = Vec::new();
    let mut locks = Vec::new();
    words.list(|words| {
        let table = words.relation()?;
        let ends_item = ["IN", "NOWAIT", "WAIT"].iter().any(|word| words.sees(word)) || words.is_done();
        if locks.is_empty() && (ends_item || !tables.is_empty() || words.sees_token(&Token::Comma)) {
            tables.push(table);
            return Ok(());
        }
        let (alias, write) = match words.choose(ACCESS) {
            Some(write) => (table.clone(), write),
            None => {
                words.take("AS");
                (words.name()?, words.choose(ACCESS).ok_or_else(|| words.expected("READ or WRITE"))?)
            }
        };
        locks.push(TableLock { table, alias, write });
        Ok(())
    })?;
    if tables.is_empty() {
        return Ok(Parsed::Control(Control::LockTables(locks)));
    }

    const MODES: &[(&str, Mode)] = &[
        ("ROW SHARE", Mode::RowShare),
        ("SHARE UPDATE", Mode::RowShare),
        ("ACCESS SHARE", Mode::RowShare),
        ("ROW EXCLUSIVE", Mode::RowExclusive),
        ("SHARE ROW EXCLUSIVE", Mode::ShareRowExclusive),
        ("SHARE", Mode::Share),
        ("EXCLUSIVE", Mode::Exclusive),
        ("ACCESS EXCLUSIVE", Mode::Exclusive),
    ];
    words.expect("IN")?;
    let mode = words.choose(MODES).ok_or_else(|| words.expected("a lock mode"))?;
    words.expect("MODE")?;
    let wait = if words.take("NOWAIT") {
        Some(Duration::ZERO)
    } else {
        words.take("WAIT").then(|| words.seconds()).transpose()?
    };
    Ok(Parsed::LockTable { tables, mode, wait })
}

fn xa(words: &mut Words) -> Result<Xa> {
    Ok(if words.take("START") || words.take("BEGIN") {
        let xid = xid(words)?;
        if words.take("JOIN") || words.take("RESUME") { Xa::Resume(xid) } else { Xa::Start(xid) }
    } else if words.take("END") {
        let xid = xid(words)?;
        // Any session can resume an idle branch, so a suspended one is no different.
        let _ = words.take("SUSPEND FOR MIGRATE") || words.take("SUSPEND");
        Xa::End(xid)
    } else if words.take("PREPARE") {
        Xa::Prepare(xid(words)?)
    } else if words.take("COMMIT") {
        Xa::Commit { xid: xid(words)?, one_phase: words.take("ONE PHASE") }
    } else if words.take("ROLLBACK") {
        Xa::Rollback(xid(words)?)
    } else if words.take("RECOVER") {
        Xa::Recover { hexadecimal: words.take("CONVERT XID") }
    } else {
        return Err(words.expected("START, END, PREPARE, COMMIT, ROLLBACK or RECOVER"));
    })
}

/// `gtrid[, bqual[, formatID]]`
fn xid(words: &mut Words) -> Result<Xid> {
    let malformed = |problem: String| Error::new(SqlState::XA_INVALID, format!("malformed XID: {problem}"));
    let part = |words: &mut Words| {
        words.read("a part of an XID, as '…' or X'…'", |token| match token {
            Token::SingleQuotedString(text) => Some(Ok(text.clone().into_bytes())),
            other => hex_digits(other).map(|digits| hex::decode(digits).map_err(|error| malformed(error.to_string()))),
        })?
    };
    let gtrid = part(words)?;
    let bqual = if words.take_token(&Token::Comma) { part(words)? } else { Vec::new() };
    let mut format_id = 1;
    if words.take_token(&Token::Comma) {
        let sign = if words.take_token(&Token::Minus) { "-" } else { "" };
        let (digits, radix) = words.read("a format id", |token| match (hex_digits(token), token) {
            (Some(digits), _) => Some((format!("{sign}{digits}"), 16)),
            (None, Token::Number(digits, _)) => Some((format!("{sign}{digits}"), 10)),
            _ => None,
        })?;
        format_id =
            i32::from_str_radix(&digits, radix).map_err(|error| malformed(format!("format id {digits}: {error}")))?;
    }
    Xid::new(format_id, gtrid, bqual)
}

/// From `X'…'` or `0x…`.
fn hex_digits(token: &Token) -> Option<&str> {
    match token {
        Token::HexStringLiteral(digits) => Some(digits),
        Token::Number(text, _) => text.strip_prefix("0x"),
        _ => None,
    }
}
