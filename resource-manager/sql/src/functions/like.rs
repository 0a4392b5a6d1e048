//! LIKE and ILIKE. Their arguments are the text, the pattern and the escape.

use unanim_proto::{Error, SqlState, Value};

use super::{Function, Signature, strict, text};
use crate::Result;
use crate::value::Type::{Boolean, Text};

/// Matching can take the text's length times the pattern's, and it holds the thread meanwhile.
const STEPS_MAX: usize = 50_000_000;

const SIGNATURES: &[Signature] = &[(&[Text, Text, Text], Boolean)];

pub const FUNCTIONS: &[Function] = &[
    strict(&["like"], SIGNATURES, |a| matches(text(&a[0]), text(&a[1]), text(&a[2])).map(Value::from)),
    strict(&["ilike"], SIGNATURES, |a| {
        let [text, pattern, escape] = [0, 1, 2].map(|index| text(&a[index]).to_lowercase());
        matches(&text, &pattern, &escape).map(Value::from)
    }),
];

#[derive(PartialEq)]
enum Piece {
    Exactly(char),
    AnyOne,
    AnyRun,
}

/// Takes the pattern's first piece off it.
fn next_piece(pattern: &mut std::str::Chars, escape: Option<char>) -> Result<Option<Piece>> {
    Ok(Some(match pattern.next() {
        None => return Ok(None),
        character if character == escape => {
            let dangling = || Error::new(SqlState::INVALID_ESCAPE, "a LIKE pattern cannot end with its escape");
            Piece::Exactly(pattern.next().ok_or_else(dangling)?)
        }
        Some('_') => Piece::AnyOne,
        Some('%') => Piece::AnyRun,
        Some(character) => Piece::Exactly(character),
    }))
}

pub fn matches(text: &str, pattern: &str, escape: &str) -> Result<bool> {
    if escape.chars().nth(1).is_some() {
        return Err(Error::new(SqlState::INVALID_ESCAPE, "the escape of LIKE is one character, or none"));
    }
    let (mut text, mut pattern, escape) = (text.chars(), pattern.chars(), escape.chars().next());
    // Where the last `%` stood. After a mismatch it takes one character more.
    let mut retry = None;
    for _ in 0..STEPS_MAX {
        let fits = match next_piece(&mut pattern, escape)? {
            Some(Piece::AnyRun) if pattern.as_str().is_empty() => return Ok(true),
            Some(Piece::AnyRun) => {
                retry = Some((text.clone(), pattern.clone()));
                true
            }
            Some(piece) => text.next().is_some_and(|it| piece == Piece::AnyOne || piece == Piece::Exactly(it)),
            None if text.as_str().is_empty() => return Ok(true),
            None => false,
        };
        if !fits {
            let Some((rest, after_run)) = &mut retry else { return Ok(false) };
            if rest.next().is_none() {
                return Ok(false);
            }
            (text, pattern) = (rest.clone(), after_run.clone());
        }
    }
    Err(Error::new(SqlState::LIMIT_EXCEEDED, "a LIKE pattern takes too long to match"))
}

/// What every text that matches starts with, under the default escape.
pub fn fixed_start(pattern: &str) -> String {
    let mut pattern = pattern.chars();
    let fixed =
        || if let Ok(Some(Piece::Exactly(it))) = next_piece(&mut pattern, Some('\\')) { Some(it) } else { None };
    std::iter::from_fn(fixed).collect()
}
