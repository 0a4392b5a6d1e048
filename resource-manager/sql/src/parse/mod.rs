//! From text to a syntax tree. `sqlparser` does queries, writes and expressions, and we do `control` and `ddl`.

mod control;
mod ddl;
mod dialect;
mod place;
pub mod routine;
mod table;
pub mod tokens;
pub mod types;
mod words;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use sqlparser::ast::{self, Ident};
use sqlparser::dialect::{Dialect, MySqlDialect, OracleDialect};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use unanim_engine::Mode;
use unanim_proto::{Error, SqlState};

use self::dialect::Unanim;
pub use self::place::placed;
pub use self::routine::is_procedural;
pub use self::words::Words;
use crate::request::Role;
use crate::schema::Ddl;
use crate::{Control, Result, unsupported};

/// A syntax tree takes some hundred bytes for each.
const TOKENS_MAX: usize = 1_000_000;

/// The tokenizer makes a token of each space, too.
const SPACES_MAX: usize = 2_000_000;

/// How deep parentheses and the like may nest.
const NESTING_MAX: usize = 250;

/// A node has one schema, under PostgreSQL's name for the default.
const ONLY_SCHEMA: &str = "public";

const OTHER_STATEMENTS: &str = "CLOSE CLUSTER COMMENT COPY DEALLOCATE DECLARE DISCARD DO EXECUTE FETCH GRANT LISTEN LOAD \
    NOTIFY OPTIMIZE PREPARE REFRESH REINDEX REPLACE RESET REVOKE TABLE USE VACUUM";

/// Words that start a clause of DDL in other databases, where `sqlparser` may not know it.
const CLAUSES_ELSEWHERE: &str = "AFTER COLLATE COMMENT COMPRESSION DEFERRABLE DISABLE ENABLE EXCLUDE FIRST FULLTEXT INCLUDE INHERITS \
    INITIALLY LIKE MATCH NOLOGGING NOVALIDATE NULLS ONLINE ORGANIZATION OWNED PARTITION PCTFREE REUSE STORAGE TABLESPACE \
    UNSIGNED USING WITH ZEROFILL";

pub enum Parsed {
    Tree(Tree),
    LockTable { tables: Vec<String>, mode: Mode, wait: Option<Duration> },
    Ddl(Ddl),
    Control(Control),
    Block(Block),
}

/// An anonymous block, or CALL. `routines` reads the rest, since that takes the catalog.
pub struct Block {
    pub tokens: Vec<TokenWithSpan>,
    pub parameters: usize,
    /// The number of each parameter that has a name.
    pub names: BTreeMap<String, usize>,
}

/// A query or a write.
pub struct Tree {
    pub statement: Box<ast::Statement>,
    pub parameters: usize,
    /// From `FOR UPDATE WAIT n`.
    pub wait: Option<Duration>,
    pub explain: Option<Explain>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Explain {
    Plan,
    Analyze,
}

impl Control {
    /// `None` if `sql` is some other kind of statement.
    pub fn parse(sql: &str) -> Result<Option<Self>> {
        let tokens = words_of(sql)?;
        if routine::starts(&tokens) {
            return Ok(None);
        }
        Ok(match control::parse(&mut Words::new(&one_statement(tokens)?))? {
            Some(Parsed::Control(control)) => Some(control),
            _ => None,
        })
    }
}

/// `names` are those of the parameters, if the caller gave any.
pub fn parse(sql: &str, names: &[String]) -> Result<Parsed> {
    parse_as(sql, Role::Client, names, 0)
}

/// `given` is the number of parameters, which in dynamic SQL tells how they are meant.
pub fn parse_as(sql: &str, role: Role, names: &[String], given: usize) -> Result<Parsed> {
    let (tokens, names) = (words_of(sql)?, if role.is_static() { &[] } else { names });
    if routine::starts(&tokens) {
        return routine::parse(sql, tokens, names);
    }
    let mut tokens = one_statement(tokens)?;
    if role == Role::Dynamic {
        tokens::adapt_dynamic(&mut tokens, given);
    }
    statement(tokens, names, sql)
}

/// Any statement that is not procedural. `sql` is only for a better message.
pub fn statement(mut tokens: Vec<TokenWithSpan>, names: &[String], sql: &str) -> Result<Parsed> {
    if let Some(parsed) = control::parse(&mut Words::new(&tokens))? {
        return Ok(parsed);
    }
    tokens::check_chains(&tokens)?;
    tokens::respell(&mut tokens);
    let mut words = Words::new(&tokens);
    match ddl::parse(&mut words) {
        Ok(None) => {}
        Ok(Some(ddl)) => return Ok(Parsed::Ddl(ddl)),
        // If the statement is valid in some dialect, we stopped at a clause that we lack.
        Err(error) => {
            let is_known = CLAUSES_ELSEWHERE.split(' ').any(|it| words.sees(it));
            let is_valid = error.sqlstate() == SqlState::SYNTAX
                && (is_known || whole(tokens.clone(), Parser::parse_statement).is_ok());
            return Err(if is_valid {
                unsupported(format_args!("the clause at {:?}", words.next_few()))
            } else {
                error
            });
        }
    }
    let explain = explain(&mut words)?;
    if explain.is_none() && words.sees_any(&["CALL", "EXEC"]) {
        let (parameters, names) = tokens::number_parameters(&mut tokens, names)?;
        return Ok(Parsed::Block(Block { tokens, parameters, names }));
    }
    if !["SELECT", "WITH", "VALUES", "INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|it| words.sees(it))
        && !words.sees_token(&Token::LParen)
    {
        let known = OTHER_STATEMENTS.split(' ').find(|it| words.sees(it));
        return Err(
            known.map_or_else(|| words.expected("a statement"), |it| unsupported(format_args!("the statement {it}")))
        );
    }
    tokens.drain(..tokens.len() - words.left());

    let wait = tokens::rewrite_locking_clauses(&mut tokens)?;
    let (parameters, _) = tokens::number_parameters(&mut tokens, names)?;
    let statement = whole(tokens, Parser::parse_statement).map_err(|error| of_another_dialect(sql, error))?;
    Ok(Parsed::Tree(Tree { statement: Box::new(statement), parameters, wait, explain }))
}

/// What MySQL or Oracle would take is no mistake, but something that we lack.
fn of_another_dialect(sql: &str, error: Error) -> Error {
    let is_valid = |dialect: &dyn Dialect| {
        Parser::new(dialect)
            .with_recursion_limit(NESTING_MAX)
            .try_with_sql(sql)
            .and_then(|mut it| it.parse_statements())
            .is_ok_and(|statements| !statements.is_empty())
    };
    match error.message().rsplit_once("found: ") {
        Some((_, place)) if is_valid(&MySqlDialect {}) || is_valid(&OracleDialect {}) => {
            unsupported(format_args!("the syntax around {place}"))
        }
        _ => error,
    }
}

/// For the text of a constraint or a default.
pub fn expression(text: &str) -> Result<ast::Expr> {
    stored(text, Parser::parse_expr)
}

/// For an expression of a routine.
pub fn expression_of(mut tokens: Vec<TokenWithSpan>) -> Result<ast::Expr> {
    tokens::check_chains(&tokens)?;
    tokens::respell(&mut tokens);
    whole(tokens, Parser::parse_expr)
}

/// For the text of a view.
pub fn query(text: &str) -> Result<Box<ast::Query>> {
    stored(text, Parser::parse_query)
}

fn stored<T>(text: &str, rule: Rule<T>) -> Result<T> {
    let mut tokens = tokenize(text)?;
    tokens::respell(&mut tokens);
    whole(tokens, rule)
}

fn explain(words: &mut Words) -> Result<Option<Explain>> {
    if !words.take("EXPLAIN") {
        return Ok(None);
    }
    let mut options = words.clone();
    let analyzes = if options.take_token(&Token::LParen) && !options.sees("SELECT") {
        let is_analyze = options.take("ANALYZE TRUE") || options.take("ANALYZE");
        if !(is_analyze && options.take_token(&Token::RParen)) {
            return Err(unsupported("an option of EXPLAIN other than ANALYZE"));
        }
        *words = options;
        true
    } else {
        !words.take("PLAN FOR") && words.take("ANALYZE")
    };
    if words.sees("VERBOSE") || words.sees("FORMAT") {
        return Err(unsupported(format_args!("EXPLAIN {}", words.next_few())));
    }
    Ok(Some(if analyzes { Explain::Analyze } else { Explain::Plan }))
}

fn parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    Parser::new(&Unanim).with_recursion_limit(NESTING_MAX).with_tokens_with_locations(tokens)
}

type Rule<T> = fn(&mut Parser<'static>) -> std::result::Result<T, ParserError>;

fn whole<T>(tokens: Vec<TokenWithSpan>, rule: Rule<T>) -> Result<T> {
    let mut parser = parser(tokens);
    let parsed = rule(&mut parser).map_err(syntax)?;
    if parser.peek_token_ref().token != Token::EOF {
        return parser.expected("the end of the statement", parser.peek_token()).map_err(syntax);
    }
    Ok(parsed)
}

fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    one_statement(words_of(sql)?)
}

fn words_of(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = read_tokens(sql)?;
    tokens::respell_oracle(&mut tokens);
    tokens.retain(|it| !matches!(it.token, Token::Whitespace(_)));
    Ok(tokens)
}

/// The tokens of exactly one statement, without its semicolon.
fn one_statement(mut tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    while tokens.pop_if(|it| it.token == Token::SemiColon).is_some() {}
    if tokens.is_empty() {
        Err(Error::new(SqlState::SYNTAX, "the statement is empty"))
    } else if tokens.iter().any(|it| it.token == Token::SemiColon) {
        Err(Error::new(SqlState::SYNTAX, "send one statement at a time"))
    } else {
        Ok(tokens)
    }
}

/// The tokenizer cannot be told to stop, so past a limit it is left by unwinding.
fn read_tokens(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let (mut tokens, mut words, mut spaces, mut depth) = (Vec::new(), 0, 0, 0_usize);
    let count = |it: TokenWithSpan| {
        *(if matches!(it.token, Token::Whitespace(_)) { &mut spaces } else { &mut words }) += 1;
        depth = (depth + usize::from(it.token == Token::LParen)).saturating_sub(usize::from(it.token == Token::RParen));
        if depth > NESTING_MAX {
            resume_unwind(Box::new(too_deep()));
        }
        if words > TOKENS_MAX || spaces > SPACES_MAX {
            let message = format!("a statement may have {TOKENS_MAX} words, values and signs, and {SPACES_MAX} spaces");
            resume_unwind(Box::new(Error::new(SqlState::LIMIT_EXCEEDED, message)));
        }
        it
    };
    let read = || Tokenizer::new(&Unanim, sql).tokenize_with_location_into_buf_with_mapper(&mut tokens, count);
    match catch_unwind(AssertUnwindSafe(read)) {
        Ok(read) => read.map(|()| tokens).map_err(|error| syntax(error.into())),
        Err(cause) => Err(*cause.downcast().unwrap_or_else(|panic| resume_unwind(panic))),
    }
}

fn syntax(error: ParserError) -> Error {
    match error {
        ParserError::RecursionLimitExceeded => too_deep(),
        ParserError::ParserError(problem) if problem.starts_with("No infix parser") => {
            let word = problem.split('"').nth(1);
            unsupported(word.map_or("one of the operators".to_owned(), |word| format!("the operator {word}")))
        }
        ParserError::TokenizerError(problem) | ParserError::ParserError(problem) => {
            Error::new(SqlState::SYNTAX, format!("syntax error: {problem}"))
        }
    }
}

pub fn too_deep() -> Error {
    Error::new(SqlState::TOO_COMPLEX, "the statement is nested too deeply, or chains too many operators")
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
        [ast::ObjectNamePart::Identifier(schema), ast::ObjectNamePart::Identifier(identifier)]
            if name_of(schema) == ONLY_SCHEMA =>
        {
            Ok(name_of(identifier))
        }
        _ => Err(unsupported(format_args!("the qualified name {name}"))),
    }
}
