//! Finds the place in a statement that an error is about.

use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState};

/// Looking for a name means reading the statement again.
const SEARCHED_BYTES_MAX: usize = 64 << 10;

pub fn placed(error: Error, sql: &str) -> Error {
    let place = match error.sqlstate() {
        _ if error.message().contains(" at Line: ") => of_syntax(error.message(), sql),
        SqlState::SYNTAX | SqlState::NOT_SUPPORTED => of_syntax(error.message(), sql),
        SqlState::UNDEFINED_COLUMN | SqlState::UNDEFINED_TABLE | SqlState::AMBIGUOUS_COLUMN => {
            of_name(error.message(), sql)
        }
        _ => None,
    };
    error.with_position(place.and_then(|place| u32::try_from(place).ok()))
}

/// `sqlparser` gives the place only within its message.
fn of_syntax(message: &str, sql: &str) -> Option<usize> {
    let Some((_, place)) = message.rsplit_once(" at Line: ") else {
        let is_at_end = message.ends_with("found: EOF") || message.ends_with("found the end");
        return is_at_end.then(|| sql.trim_end().chars().count() + 1);
    };
    let (line, rest) = place.split_once(", Column: ")?;
    Some(position(sql, line.parse().ok()?, rest.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()?))
}

/// A name that occurs twice may be right in one place, so only a single one counts.
fn of_name(message: &str, sql: &str) -> Option<usize> {
    let name = message.split('"').nth(1)?.rsplit('.').next().filter(|_| sql.len() <= SEARCHED_BYTES_MAX)?;
    let mut tokens = super::tokenize(sql).ok()?;
    tokens.retain(|it| matches!(&it.token, Token::Word(word) if super::fold(&word.value, word.quote_style) == name));
    let [only] = &tokens[..] else { return None };
    Some(position(sql, only.span.start.line as usize, only.span.start.column as usize))
}

fn position(sql: &str, line: usize, column: usize) -> usize {
    sql.split_inclusive('\n').take(line.saturating_sub(1)).map(|line| line.chars().count()).sum::<usize>() + column
}
