//! Tells procedural statements from others, and reads what the catalog needs to know of one that creates a routine.

use sqlparser::tokenizer::{Token, TokenWithSpan};
use unanim_proto::{Error, SqlState};

use super::words::Words;
use super::{Block, Parsed, tokens, words_of};
use crate::catalog::{Event, RoutineKind, Timing};
use crate::schema::{Ddl, TriggerHeader};
use crate::{Result, unsupported};

const SOURCE_BYTES_MAX: usize = 1 << 20;

pub const KINDS: &[(&str, RoutineKind)] =
    &[("PROCEDURE", RoutineKind::Procedure), ("FUNCTION", RoutineKind::Function), ("PACKAGE", RoutineKind::Package)];

/// What `..` becomes.
pub const RANGE: Token = Token::Tilde;

/// Whether a statement that starts so is a block or creates a routine, and so has semicolons within it.
pub fn is_procedural(start: &str) -> bool {
    // Only the first words matter, and no later mistake may make a script run a block piece by piece.
    let words = start.split_whitespace().take(8).flat_map(|word| word.chars().take(100).chain([' ']));
    let plain = words.map(|it| if it.is_ascii_alphabetic() || " (.,:=<;".contains(it) { it } else { 'x' });
    words_of(&String::from_iter(plain)).is_ok_and(|tokens| starts(&tokens))
}

pub(super) fn starts(tokens: &[TokenWithSpan]) -> bool {
    let mut words = Words::new(tokens);
    if words.take("BEGIN") {
        let modes =
            ["WORK", "TRANSACTION", "ISOLATION", "SERIALIZABLE", "READ", "WITH CONSISTENT", "DEFERRABLE", "NOT"];
        let is_name = [Token::LParen, Token::Period, Token::Assignment].iter().any(|it| words.after(1).sees_token(it));
        let is_bare = words.is_done() || words.sees_token(&Token::SemiColon);
        return !(is_bare || (words.sees_any(&modes) && !is_name));
    }
    // PostgreSQL's `DECLARE name CURSOR` is something else.
    (words.sees("DECLARE") && !words.after(2).sees("CURSOR"))
        || words.sees_token(&Token::ShiftLeft)
        || (create(&mut words).is_some() && words.sees_any(&["PROCEDURE", "FUNCTION", "PACKAGE", "TRIGGER"]))
}

/// Takes `CREATE [OR REPLACE]`, and returns whether it replaces.
pub fn create(words: &mut Words) -> Option<bool> {
    let replace = words.take("CREATE").then(|| words.take("OR REPLACE"))?;
    let _ = words.take("EDITIONABLE") || words.take("NONEDITIONABLE");
    Some(replace)
}

/// The tokens of a routine's source.
pub fn tokens_of(source: &str) -> Result<Vec<TokenWithSpan>> {
    words_of(source).map(with_own_signs)
}

/// The tokenizer knows neither `..` nor `**`, and takes `1..9` for `1.` and `.9`.
fn with_own_signs(read: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let text = |token: &Token| match token {
        Token::Period => ".".to_owned(),
        Token::Number(digits, _) => digits.clone(),
        _ => String::new(),
    };
    let mut tokens = Vec::<TokenWithSpan>::with_capacity(read.len());
    for next in read {
        let Some(last) = tokens.last_mut().filter(|last| last.span.end == next.span.start) else {
            tokens.push(next);
            continue;
        };
        if (&last.token, &next.token) == (&Token::Mul, &Token::Mul) {
            last.token = Token::Caret;
        } else if let (Some(low), Some(high)) =
            (text(&last.token).strip_suffix('.'), text(&next.token).strip_prefix('.'))
        {
            let (before, span) = (last.span, next.span);
            let number = |digits: &str| (!digits.is_empty()).then(|| Token::Number(digits.to_owned(), false));
            tokens.pop();
            tokens.extend(number(low).map(|token| TokenWithSpan { token, span: before }));
            tokens.extend([Some(RANGE), number(high)].into_iter().flatten().map(|token| TokenWithSpan { token, span }));
        } else {
            tokens.push(next);
        }
    }
    // A script ends a block with a slash, and some send that along.
    tokens.pop_if(|it| it.token == Token::Div);
    tokens
}

pub(super) fn parse(sql: &str, read: Vec<TokenWithSpan>, names: &[String]) -> Result<Parsed> {
    let mut tokens = with_own_signs(read);
    let mut words = Words::new(&tokens);
    let Some(replace) = create(&mut words) else {
        let (parameters, names) = tokens::number_parameters(&mut tokens, names)?;
        return Ok(Parsed::Block(Block { tokens, parameters, names }));
    };
    if sql.len() > SOURCE_BYTES_MAX {
        let message = format!("the source of a routine may have {} MiB", SOURCE_BYTES_MAX >> 20);
        return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
    }
    let source = sql.to_owned();
    let Some(kind) = words.choose(KINDS) else {
        return Ok(Parsed::Ddl(Ddl::CreateTrigger { replace, header: trigger_header(&mut words)?, source }));
    };
    let is_body = kind == RoutineKind::Package && words.take("BODY");
    let (if_not_exists, name) = (words.take("IF NOT EXISTS"), words.relation()?);
    Ok(Parsed::Ddl(Ddl::CreateRoutine { name, kind, is_body, replace, if_not_exists, source }))
}

/// From `TRIGGER` up to `WHEN` or the block.
pub fn trigger_header(words: &mut Words) -> Result<TriggerHeader> {
    const TIMINGS: &[(&str, Timing)] =
        &[("BEFORE", Timing::Before), ("AFTER", Timing::After), ("INSTEAD OF", Timing::InsteadOf)];
    const EVENTS: &[(&str, Event)] = &[("INSERT", Event::Insert), ("UPDATE", Event::Update), ("DELETE", Event::Delete)];
    words.expect("TRIGGER")?;
    let (if_not_exists, name) = (words.take("IF NOT EXISTS"), words.relation()?);
    if words.sees("FOR") {
        return Err(unsupported("a compound trigger"));
    }
    let timing = words.choose(TIMINGS).ok_or_else(|| words.expected("BEFORE, AFTER or INSTEAD OF"))?;
    let (mut events, mut columns) = (Vec::new(), Vec::new());
    while events.is_empty() || words.take("OR") {
        let event = words.choose(EVENTS).ok_or_else(|| words.expected("INSERT, UPDATE or DELETE"))?;
        if event == Event::Update && words.take("OF") {
            columns.extend(words.list(Words::name)?);
        }
        if !events.contains(&event) {
            events.push(event);
        }
    }
    words.expect("ON")?;
    let (table, mut rows) = (words.relation()?, ["old", "new"].map(str::to_owned));
    if words.take("REFERENCING") {
        while let Some(side) = words.choose(&[("OLD", 0), ("NEW", 1)]) {
            words.take("ROW");
            words.take("AS");
            rows[side] = words.name()?;
        }
    }
    let for_each_row =
        words.choose(&[("FOR EACH ROW", true), ("FOR EACH STATEMENT", false)]).unwrap_or(timing == Timing::InsteadOf);
    if words.sees_any(&["FOLLOWS", "PRECEDES"]) {
        return Err(unsupported("FOLLOWS or PRECEDES, since triggers fire in the order of their creation,"));
    }
    let enabled = words.choose(&[("ENABLE", true), ("DISABLE", false)]).unwrap_or(true);
    Ok(TriggerHeader { name, if_not_exists, timing, events, columns, table, rows, for_each_row, enabled })
}

/// What follows ALTER, if it is about a routine or a trigger.
pub(super) fn alter(words: &mut Words) -> Result<Option<Ddl>> {
    let switch = |words: &mut Words| words.choose(&[("ENABLE", true), ("DISABLE", false)]);
    if words.take("TRIGGER") {
        let (name, enabled) = (words.relation()?, switch(words));
        if enabled.is_none() && !words.take("COMPILE") {
            return Err(words.expected("ENABLE, DISABLE or COMPILE"));
        }
        return Ok(Some(Ddl::AlterTrigger { name, enabled }));
    }
    let Some(kind) = words.choose(KINDS) else { return Ok(None) };
    let name = words.relation()?;
    words.expect("COMPILE")?;
    words.take("BODY");
    Ok(Some(Ddl::CompileRoutine { name, kind }))
}

/// What follows DROP, if it is about a routine or a trigger.
pub(super) fn drop(words: &mut Words) -> Result<Option<Ddl>> {
    if words.take("TRIGGER") {
        let (if_exists, name) = (words.take("IF EXISTS"), words.relation()?);
        let table = words.take("ON").then(|| words.relation()).transpose()?;
        return Ok(Some(Ddl::DropTrigger { name, table, if_exists }));
    }
    let Some(kind) = words.choose(KINDS) else { return Ok(None) };
    let only_body = kind == RoutineKind::Package && words.take("BODY");
    let (if_exists, name) = (words.take("IF EXISTS"), words.relation()?);
    let removal = crate::schema::Removal { if_exists, cascade: super::ddl::cascade(words) };
    Ok(Some(Ddl::DropRoutine { name, kind, only_body, removal }))
}
