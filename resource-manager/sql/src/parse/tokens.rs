//! What is done to a statement's tokens before they are parsed.

use std::collections::BTreeMap;
use std::time::Duration;

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};
use unanim_proto::{Error, SqlState};

use super::words::Words;
use super::{NESTING_MAX, too_deep};
use crate::Result;

/// The parser makes a tree as deep as a chain of operators is long, and dropping that tree recurses.
const CHAIN_MAX: usize = 10_000;

/// Bounds the depth of the tree before it is built: by the operators in one list item, plus its deepest parenthesis.
pub fn check_chains(tokens: &[TokenWithSpan]) -> Result<()> {
    #[derive(Default)]
    struct Level {
        operators: usize,
        deepest_child: usize,
        deepest_item: usize,
    }
    impl Level {
        fn depth(&self) -> usize {
            self.deepest_item.max(self.operators + self.deepest_child)
        }
    }

    // At its own limit the parser takes NOT for a column's name, and then reports some other error.
    let is_not = |it: &TokenWithSpan| matches!(&it.token, Token::Word(word) if word.keyword == Keyword::NOT);
    if tokens.split(|it| !is_not(it)).any(|run| run.len() >= NESTING_MAX / 2) {
        return Err(too_deep());
    }
    let (mut level, mut outer, mut set_operations) = (Level::default(), Vec::<Level>::new(), 0);
    for TokenWithSpan { token, .. } in tokens {
        match token {
            Token::LParen | Token::LBracket => outer.push(std::mem::take(&mut level)),
            Token::RParen | Token::RBracket => {
                let child = level.depth();
                level = outer.pop().unwrap_or(level);
                level.deepest_child = level.deepest_child.max(child);
                level.operators += 1;
            }
            Token::Comma => level = Level { deepest_item: level.depth(), ..Level::default() },
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_) => {}
            Token::Word(word) => match word.keyword {
                Keyword::NoKeyword => {}
                // These chain across commas.
                Keyword::UNION
                | Keyword::INTERSECT
                | Keyword::EXCEPT
                | Keyword::MINUS
                | Keyword::PIVOT
                | Keyword::UNPIVOT => {
                    set_operations += 1;
                }
                _ => level.operators += 1,
            },
            _ => level.operators += 1,
        }
        if outer.len() > NESTING_MAX || level.depth() + set_operations > CHAIN_MAX {
            return Err(too_deep());
        }
    }
    Ok(())
}

/// Makes `q'[…]'` a plain string, and `^=` and `~=` a plain `<>`. The spaces must still be among the tokens.
pub fn respell_oracle(tokens: &mut Vec<TokenWithSpan>) {
    for TokenWithSpan { token, .. } in tokens.iter_mut() {
        if let Token::QuoteDelimitedStringLiteral(it) | Token::NationalQuoteDelimitedStringLiteral(it) = token {
            *token = Token::SingleQuotedString(std::mem::take(&mut it.value));
        }
    }
    tokens.dedup_by(|next, last| {
        let is_one = matches!((&last.token, &next.token), (Token::Caret | Token::Tilde, Token::Eq));
        if is_one {
            (last.token, last.span.end) = (Token::Neq, next.span.end);
        }
        is_one
    });
}

/// Keeps the parser from taking names for keywords of dialects that we do not speak, and the other way round.
pub fn respell(tokens: &mut Vec<TokenWithSpan>) {
    let mut at = 0;
    while let Some(TokenWithSpan { token, .. }) = tokens.get(at) {
        let (Token::Word(word), next) = (token, Words::new(&tokens[at + 1..])) else {
            at += 1;
            continue;
        };
        let is_name = match word.keyword {
            Keyword::TOP => !next.sees_integer() && !next.sees_token(&Token::LParen),
            Keyword::SORT | Keyword::CLUSTER | Keyword::DISTRIBUTE | Keyword::CONNECT => !next.sees("BY"),
            Keyword::INTERVAL => next.is_done() || next.sees("FROM") || next.sees_token(&Token::Comma),
            Keyword::SETTINGS | Keyword::FORMAT | Keyword::SAMPLE => true,
            _ => false,
        };
        let follows = |word| at > 0 && Words::new(&tokens[at - 1..]).sees(word);
        if word.keyword == Keyword::ONLY && ["FROM", "JOIN", "UPDATE"].into_iter().any(follows) {
            // No table inherits from another, so each is only itself.
            tokens[at].token = Token::EOF;
        } else if Words::new(&tokens[at..]).sees("ISNULL") && !next.sees_token(&Token::LParen) {
            tokens.splice(at..=at, keywords(&["IS", "NULL"]));
        } else if let (true, Token::Word(word)) = (is_name, &mut tokens[at].token) {
            word.keyword = Keyword::NoKeyword;
        }
        at += 1;
    }
    tokens.retain(|it| it.token != Token::EOF);
}

fn keywords(words: &[&str]) -> Vec<TokenWithSpan> {
    words.iter().map(|word| TokenWithSpan::wrap(Token::make_keyword(word))).collect()
}

/// Respells the locking clauses that the parser lacks, as one clause for each table, and takes Oracle's `WAIT n` out.
pub fn rewrite_locking_clauses(tokens: &mut Vec<TokenWithSpan>) -> Result<Option<Duration>> {
    const SPELLINGS: &[(&str, &str)] = &[
        ("FOR UPDATE", "UPDATE"),
        ("FOR NO KEY UPDATE", "UPDATE"),
        ("FOR SHARE", "SHARE"),
        ("FOR KEY SHARE", "SHARE"),
        ("LOCK IN SHARE MODE", "SHARE"),
    ];
    let starts = |it: &TokenWithSpan| matches!(&it.token, Token::Word(word) if matches!(word.keyword, Keyword::FOR | Keyword::LOCK));
    let Some(first) = tokens.iter().position(starts) else { return Ok(None) };
    let (mut rewritten, mut wait, mut words) = (Vec::new(), None, Words::new(&tokens[first..]));
    while !words.is_done() {
        let Some(mode) = words.choose(SPELLINGS) else {
            rewritten.push(tokens[tokens.len() - words.left()].clone());
            words.read("anything", |_| Some(()))?;
            continue;
        };
        // Oracle names a column of the table.
        let table = |words: &mut Words| {
            let table = words.name()?;
            words.take_token(&Token::Period).then(|| words.name()).transpose().map(|_| Some(table))
        };
        let tables = if words.take("OF") { words.list(table)? } else { vec![None] };
        wait = words.take("WAIT").then(|| words.seconds()).transpose()?.or(wait);
        let patience =
            words.choose(&[("NOWAIT", &["NOWAIT"][..]), ("SKIP LOCKED", &["SKIP", "LOCKED"])]).unwrap_or_default();
        for table in tables {
            rewritten.extend(keywords(&["FOR", mode]));
            rewritten.extend(
                table
                    .into_iter()
                    .flat_map(|it| [Token::make_keyword("OF"), Token::make_word(&it, Some('"'))])
                    .map(TokenWithSpan::wrap),
            );
            rewritten.extend(keywords(patience));
        }
    }
    tokens.splice(first.., rewritten);
    Ok(wait)
}

/// Turns `?`, `:1` and `:name` into `$1`, and returns how many parameters there are, and the number of each name.
pub fn number_parameters(
    tokens: &mut Vec<TokenWithSpan>,
    given_names: &[String],
) -> Result<(usize, BTreeMap<String, usize>)> {
    let undefined = |message: String| Error::new(SqlState::UNDEFINED_PARAMETER, message);
    let mut names: BTreeMap<_, _> = given_names.iter().map(|name| name.to_ascii_lowercase()).zip(1..).collect();
    let (mut count, mut style) = (0, None);
    for at in 0..tokens.len() {
        let (sign, number) = match (&tokens[at].token, tokens.get(at + 1).map(|it| &it.token)) {
            (Token::Placeholder(text), _) if text == "?" => ('?', Some(count + 1)),
            (Token::Placeholder(text), _) => ('$', text.get(1..).and_then(|digits| digits.parse().ok())),
            (Token::Colon, Some(Token::Number(digits, _))) => ('$', digits.parse().ok()),
            (Token::Colon, Some(Token::Word(word))) if given_names.is_empty() => {
                (':', Some(*names.entry(word.value.to_ascii_lowercase()).or_insert(count + 1)))
            }
            (Token::Colon, Some(Token::Word(word))) => {
                let number = names.get(&word.value.to_ascii_lowercase());
                (':', Some(*number.ok_or_else(|| undefined(format!("no value is given for :{word}")))?))
            }
            _ => continue,
        };
        if style.replace(sign).is_some_and(|earlier| earlier != sign) {
            return Err(Error::new(
                SqlState::SYNTAX,
                format!("a statement cannot mix $1, ? and :name{}", tokens[at].span.start),
            ));
        }
        let number = number.filter(|&it| it > 0).ok_or_else(|| undefined("parameters count from $1".to_owned()))?;
        if tokens[at].token == Token::Colon {
            tokens[at + 1].token = Token::EOF;
        }
        (tokens[at].token, count) = (Token::Placeholder(format!("${number}")), count.max(number));
    }
    tokens.retain(|it| it.token != Token::EOF);
    Ok((count.max(names.len()), names))
}

/// Oracle's ways in `EXECUTE IMMEDIATE`: `RETURNING … INTO :a` only marks where results go, and if `given` says so,
/// each mention of `:a` is a parameter of its own.
pub fn adapt_dynamic(tokens: &mut Vec<TokenWithSpan>, given: usize) {
    let sees = |at: usize, word| Words::new(&tokens[at..]).sees(word);
    if let Some(returning) = (0..tokens.len()).rfind(|&at| sees(at, "RETURNING"))
        && let Some(into) = (returning..tokens.len()).find(|&at| sees(at, "INTO"))
    {
        tokens.truncate(into);
    }
    let is_mention = |at: usize| {
        tokens[at - 1].token == Token::Colon && matches!(tokens[at].token, Token::Word(_) | Token::Number(..))
    };
    let mentions: Vec<_> = (1..tokens.len()).filter(|&at| is_mention(at)).collect();
    if mentions.len() == given {
        for (at, number) in mentions.into_iter().zip(1_usize..) {
            tokens[at].token = Token::Number(number.to_string(), false);
        }
    }
}

/// Text that gives these tokens again. Their own printing does not always escape quotes.
pub fn text(tokens: &[TokenWithSpan]) -> String {
    let quoted = |text: &str, quote: char| format!("{quote}{}{quote}", text.replace(quote, &format!("{quote}{quote}")));
    let mut text = String::new();
    for (at, TokenWithSpan { token, span }) in tokens.iter().enumerate() {
        if at > 0 && (tokens[at - 1].span.end != span.start || span.start.line == 0) {
            text.push(' ');
        }
        text += &match token {
            Token::SingleQuotedString(string)
            | Token::EscapedStringLiteral(string)
            | Token::UnicodeStringLiteral(string)
            | Token::NationalStringLiteral(string) => quoted(string, '\''),
            Token::DollarQuotedString(string) => quoted(&string.value, '\''),
            Token::Word(word) if word.quote_style.is_some() => quoted(&word.value, '"'),
            other => other.to_string(),
        };
    }
    text
}
