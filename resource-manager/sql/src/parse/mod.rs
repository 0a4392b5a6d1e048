//! From text to a syntax tree. `sqlparser` does the SQL, and `control` the statements that it lacks.

mod control;
mod words;

use std::collections::BTreeMap;
use std::time::Duration;

use sqlparser::ast::{self, Ident};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use unanim_engine::Mode;
use unanim_proto::{Error, SqlState};

use self::words::Words;
use crate::{Control, Result, unsupported};

const STATEMENT_BYTES_MAX: usize = 8 << 20;

/// How deep parentheses and the like may nest.
const NESTING_MAX: usize = 250;

/// The parser makes a tree as deep as a chain of operators is long, and dropping that tree recurses.
const CHAIN_MAX: usize = 10_000;

pub enum Parsed {
    /// `wait` is from `FOR UPDATE WAIT n`.
    Tree {
        statement: Box<ast::Statement>,
        wait: Option<Duration>,
    },
    LockTable {
        tables: Vec<String>,
        mode: Mode,
        wait: Option<Duration>,
    },
    Control(Control),
}

impl Control {
    /// `None` if `sql` is some other kind of statement.
    pub fn parse(sql: &str) -> Result<Option<Self>> {
        Ok(match control::parse(&mut Words::new(&tokenize(sql)?))? {
            Some(Parsed::Control(control)) => Some(control),
            _ => None,
        })
    }
}

pub fn parse(sql: &str) -> Result<Parsed> {
    let mut tokens = tokenize(sql)?;
    if let Some(parsed) = control::parse(&mut Words::new(&tokens))? {
        return Ok(parsed);
    }
    check_chains(&tokens)?;
    let wait = rewrite_locking_clause(&mut tokens)?;
    let created_with = Words::new(&tokens).sees("CREATE").then(|| keywords(&tokens));
    let mut parser =
        Parser::new(&PostgreSqlDialect {}).with_recursion_limit(NESTING_MAX).with_tokens_with_locations(tokens);
    let statement = parser.parse_statement().map_err(syntax)?;
    if parser.peek_token_ref().token != Token::EOF {
        return parser.expected("the end of the statement", parser.peek_token()).map_err(syntax);
    }
    if let (Some(written), ast::Statement::CreateTable(_)) = (created_with, &statement) {
        refuse_dropped_words(&written, &statement)?;
    }
    Ok(Parsed::Tree { statement: Box::new(statement), wait })
}

fn keywords(tokens: &[TokenWithSpan]) -> Vec<String> {
    let keyword = |it: &TokenWithSpan| match &it.token {
        Token::Word(word) if word.keyword != Keyword::NoKeyword => Some(word.value.to_ascii_uppercase()),
        _ => None,
    };
    tokens.iter().filter_map(keyword).collect()
}

/// The parser reads other dialects' column options, such as AUTO_INCREMENT, and leaves no trace of them in the tree. So
/// each keyword that was written must come back when the tree is printed.
fn refuse_dropped_words(written: &[String], statement: &ast::Statement) -> Result<()> {
    let printed = statement.to_string().to_ascii_uppercase();
    let mut understood = BTreeMap::<_, isize>::new();
    for word in printed.split(|it: char| !it.is_alphanumeric() && it != '_') {
        *understood.entry(word).or_default() += 1;
    }
    for word in written {
        let left = understood.entry(word).or_default();
        *left -= 1;
        if *left < 0 {
            return Err(unsupported(format_args!("{word} in CREATE TABLE")));
        }
    }
    Ok(())
}

/// The tokens of exactly one statement, without its semicolon.
fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    if sql.len() > STATEMENT_BYTES_MAX {
        let message = format!("the statement is longer than {} MiB", STATEMENT_BYTES_MAX >> 20);
        return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
    }
    let mut tokens =
        Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize_with_location().map_err(|error| syntax(error.into()))?;
    tokens.retain(|it| !matches!(it.token, Token::Whitespace(_)));
    while tokens.pop_if(|it| it.token == Token::SemiColon).is_some() {}
    if tokens.is_empty() {
        Err(Error::new(SqlState::SYNTAX, "the statement is empty"))
    } else if tokens.iter().any(|it| it.token == Token::SemiColon) {
        Err(Error::new(SqlState::SYNTAX, "send one statement at a time"))
    } else {
        Ok(tokens)
    }
}

fn syntax(error: ParserError) -> Error {
    match error {
        ParserError::RecursionLimitExceeded => too_deep(),
        ParserError::ParserError(problem) if problem.starts_with("No infix parser") => {
            unsupported("one of the operators")
        }
        ParserError::TokenizerError(problem) | ParserError::ParserError(problem) => {
            Error::new(SqlState::SYNTAX, format!("syntax error: {problem}"))
        }
    }
}

pub fn too_deep() -> Error {
    Error::new(SqlState::TOO_COMPLEX, "the statement is nested too deeply, or chains too many operators")
}

/// Bounds the depth of the tree before it is built: by the operators in one list item, plus its deepest parenthesis.
fn check_chains(tokens: &[TokenWithSpan]) -> Result<()> {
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

/// Takes Oracle's `WAIT n` out of a locking clause, and turns MySQL's `LOCK IN SHARE MODE` into `FOR SHARE`.
fn rewrite_locking_clause(tokens: &mut Vec<TokenWithSpan>) -> Result<Option<Duration>> {
    for at in 0..tokens.len() {
        let mut words = Words::new(&tokens[at..]);
        if words.take("LOCK IN SHARE MODE") {
            tokens.splice(at..at + 4, ["FOR", "SHARE"].map(|word| TokenWithSpan::wrap(Token::make_keyword(word))));
            break;
        }
        if words.take("FOR UPDATE WAIT") || words.take("FOR SHARE WAIT") {
            let wait = words.seconds()?;
            tokens.drain(at + 2..at + 4);
            return Ok(Some(wait));
        }
    }
    Ok(None)
}

/// A name is folded to lower case unless it is quoted.
pub fn name_of(identifier: &Ident) -> String {
    fold(&identifier.value, identifier.quote_style)
}

fn fold(name: &str, quote: Option<char>) -> String {
    if quote.is_some() { name.to_owned() } else { name.to_ascii_lowercase() }
}

pub fn simple_name(name: &ast::ObjectName) -> Result<String> {
    match &name.0[..] {
        [ast::ObjectNamePart::Identifier(identifier)] => Ok(name_of(identifier)),
        _ => Err(unsupported(format_args!("the qualified name {name}"))),
    }
}
