//! Shows where in a statement, and in its script, an error is.

use unanim_client::Error;
use unicode_width::UnicodeWidthStr;

use super::global::addressed;
use crate::text::printable;

/// How much of a long line is shown on each side.
const CHARACTERS_AROUND: usize = 50;

/// The lines to print below an error. `line` is where the statement began, if it is from a script.
pub fn point(error: &Error, statement: &str, line: Option<usize>) -> Vec<String> {
    let Some((before, after)) = offset(error, statement).and_then(|offset| statement.split_at_checked(offset)) else {
        return Vec::from_iter(line.map(|line| format!("in the statement that begins on line {line}")));
    };
    let label = format!("line {}: ", line.unwrap_or(1) + before.matches('\n').count());
    let before: Vec<_> = before.rsplit('\n').next().unwrap_or_default().chars().collect();
    let after: Vec<_> = after.lines().next().unwrap_or_default().chars().take(CHARACTERS_AROUND + 1).collect();
    let show = |text: &[char]| printable(String::from_iter(text).replace('\t', " "));
    let dots = |text: &[char]| if text.len() > CHARACTERS_AROUND { "…" } else { "" };
    let left = format!("{label}{}{}", dots(&before), show(&before[before.len().saturating_sub(CHARACTERS_AROUND)..]));
    let right = show(&after[..after.len().min(CHARACTERS_AROUND)]) + dots(&after);
    vec![format!("{left}{right}"), format!("{}^", " ".repeat(left.width()))]
}

/// In bytes.
fn offset(error: &Error, statement: &str) -> Option<usize> {
    let Some(position) = error.position() else {
        // MySQL quotes what follows the place.
        let (near, _) = error.message().split_once(" near '")?.1.rsplit_once("' at line ")?;
        return statement.rfind(near.trim_end_matches("..."));
    };
    let sql = addressed(statement).map_or(statement, |(_, sql)| sql);
    let within = sql.char_indices().nth(position as usize - 1).map_or(sql.len(), |(offset, _)| offset);
    Some(statement.len() - sql.len() + within)
}
