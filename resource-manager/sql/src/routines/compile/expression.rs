//! Expressions. They are SQL's, with a parameter in place of each variable and each call of a routine.

use sqlparser::tokenizer::{Token, TokenWithSpan};
use unanim_proto::{Error, SqlState};

use super::Compiler;
use crate::Result;
use crate::bind::{Binder, Budget};
use crate::expr::{Expr, Op};
use crate::parse::routine::RANGE;
use crate::parse::{self, Words};
use crate::routines::kind::Kind;
use crate::routines::tree::{Expression, Term};
use crate::value::Type;

/// What can follow an expression, and is no part of one outside CASE.
const ENDS: &[&str] = &[
    "THEN",
    "LOOP",
    "WHEN",
    "ELSE",
    "ELSIF",
    "END",
    "BEGIN",
    "EXCEPTION",
    "INTO",
    "USING",
    "BULK COLLECT",
    "RETURNING",
    "RETURN",
    "SAVE EXCEPTIONS",
    "INSERT",
    "UPDATE",
    "DELETE",
    "MERGE",
    "EXECUTE IMMEDIATE",
];

const SEQUENCE_FUNCTIONS: &[&str] = &["NEXTVAL", "CURRVAL", "SETVAL", "LASTVAL", "LAST_INSERT_ID"];

/// Takes the tokens of one expression.
pub fn extent<'t>(words: &mut Words<'t>) -> Result<&'t [TokenWithSpan]> {
    let (mut ahead, mut depth, mut cases, mut is_member) = (words.clone(), 0_usize, 0_usize, false);
    while let Some(TokenWithSpan { token, .. }) = ahead.rest().first() {
        match token {
            Token::SemiColon | Token::Assignment => break,
            Token::LParen => depth += 1,
            Token::RParen if depth > 0 => depth -= 1,
            _ if depth > 0 || is_member => {}
            Token::RParen | Token::Comma | &RANGE => break,
            _ if ahead.sees("CASE") => cases += 1,
            _ if cases > 0 => cases -= usize::from(ahead.sees("END")),
            _ if ahead.sees_any(ENDS) => break,
            _ => {}
        }
        is_member = *token == Token::Period;
        ahead.advance(1);
    }
    Some(words.advance(words.left() - ahead.left()))
        .filter(|it| !it.is_empty())
        .ok_or_else(|| words.expected("an expression"))
}

/// Whether the word that comes next is part of SQL's syntax, as in `EXTRACT(day FROM …)` or `DATE '…'`.
pub fn is_syntax(before: &[TokenWithSpan], words: &Words) -> bool {
    let back = |count: usize| Words::new(&before[before.len().saturating_sub(count)..]);
    let is_string =
        |words: Words| matches!(words.rest().first().map(|it| &it.token), Some(Token::SingleQuotedString(_)));
    [Token::Period, Token::DoubleColon].iter().any(|it| back(1).sees_token(it))
        || back(1).sees_any(&["AS", "INTO"])
        || (back(2).sees("EXTRACT") && back(1).sees_token(&Token::LParen))
        || (back(2).sees("INTERVAL") && before.len() >= 2)
        || is_string(words.after(1))
}

/// If what comes next needs the executor, as a subquery or a sequence does, how many tokens it has.
fn query_length(words: &Words) -> Option<usize> {
    if words.after(1).sees_token(&Token::Period) && words.after(2).sees_any(SEQUENCE_FUNCTIONS) {
        return Some(3);
    }
    let is_call = words.sees_any(SEQUENCE_FUNCTIONS) || words.sees("EXISTS");
    let mut ahead = words.after(is_call.into());
    if !ahead.take_token(&Token::LParen) || !(is_call || ahead.sees_any(&["SELECT", "WITH"])) {
        return None;
    }
    super::sql::until_end(&mut ahead);
    Some(words.left() - ahead.left() + 1)
}

pub fn placeholder(number: usize) -> Token {
    Token::Placeholder(format!("${number}"))
}

impl Compiler<'_> {
    pub(super) fn expression(&mut self, words: &mut Words) -> Result<Expression> {
        self.part(words, |compiler, words| {
            let tokens = extent(words)?;
            compiler.whole_expression(tokens).map_err(|error| cut_short(error, words))
        })
    }

    pub(super) fn expression_for(&mut self, words: &mut Words, kind: &Kind) -> Result<Expression> {
        self.part(words, |compiler, words| {
            let expression = compiler.expression(words)?;
            kind.admit(&expression.kind).map(|()| expression)
        })
    }

    pub(super) fn condition(&mut self, words: &mut Words) -> Result<Expression> {
        self.expression_for(words, &Kind::BOOLEAN)
    }

    pub(super) fn whole_expression(&mut self, tokens: &[TokenWithSpan]) -> Result<Expression> {
        let (mut words, mut rewritten, mut operands) = (Words::new(tokens), Vec::<TokenWithSpan>::new(), Vec::new());
        while let Some(next) = words.rest().first() {
            let before = Words::new(&rewritten[rewritten.len().saturating_sub(1)..]);
            let reference = match query_length(&words) {
                _ if is_syntax(&rewritten, &words) => None,
                None => self.reference(&mut words, false)?,
                // Such a subquery has no value of its own.
                Some(_) if before.sees_any(&["IN", "ANY", "SOME", "ALL"]) => return self.queried(tokens),
                Some(length) => Some(self.queried(words.advance(length))?),
            };
            let token = match reference {
                Some(whole) if rewritten.is_empty() && words.is_done() => return Ok(whole),
                Some(mut operand) => {
                    if matches!(operand.kind, Kind::Collection(_))
                        && let Some(is_null) = words.choose(&[("IS NULL", true), ("IS NOT NULL", false)])
                    {
                        operand = Expression::new(Kind::BOOLEAN, Term::IsNull(operand));
                        rewritten.extend((!is_null).then(|| TokenWithSpan::wrap(Token::make_keyword("NOT"))));
                    }
                    operands.push(operand);
                    placeholder(operands.len())
                }
                None if words.sees("MOD") && !words.after(1).sees_token(&Token::LParen) && words.take("MOD") => {
                    Token::Mod
                }
                None => words.advance(1)[0].token.clone(),
            };
            rewritten.push(TokenWithSpan { token, span: next.span });
        }
        let kinds = operands.iter().map(|it| it.kind.in_sql()).collect::<Result<Vec<_>>>()?;
        let binder = Binder::new(self.schema, &kinds, Budget::for_length(tokens.len()));
        let mut value = binder.procedural(&parse::expression_of(rewritten)?).map_err(of_variables)?;
        defer(&mut value.expr, &operands);
        Ok(Expression::new(Kind::of(value.kind), Term::Computed(value.expr, operands)))
    }

    fn queried(&mut self, tokens: &[TokenWithSpan]) -> Result<Expression> {
        let select = [&[TokenWithSpan::wrap(Token::make_keyword("SELECT"))], tokens].concat();
        let (sql, columns) = self.query(&select, false).map_err(of_variables)?;
        let kind = columns.first().map_or(Type::Unknown, |(_, kind)| *kind);
        Ok(Expression::new(Kind::of(kind), Term::Query(sql)))
    }
}

/// What is not at hand is evaluated only if it is needed, so that `a.EXISTS(i) AND a(i) > 0` raises nothing.
fn defer(expr: &mut Expr, operands: &[Expression]) {
    match expr.op {
        Op::Parameter(index) if !operands[index].is_at_hand() => expr.op = Op::Operand(index),
        _ => expr.args.iter_mut().for_each(|arg| defer(arg, operands)),
    }
}

/// The parser has seen only a part of the source, whose end is not the end.
pub fn cut_short(error: Error, after: &Words) -> Error {
    match error.message().strip_suffix("found: EOF").or_else(|| error.message().strip_suffix("found the end")) {
        Some(start) if !after.is_done() => {
            let TokenWithSpan { token, span } = &after.rest()[0];
            Error::new(error.sqlstate(), format!("{start}found {token}{}", span.start))
        }
        _ => error,
    }
}

/// The binder speaks of columns and tables.
fn of_variables(error: Error) -> Error {
    match (error.sqlstate(), error.message().split('"').nth(1)) {
        (SqlState::UNDEFINED_COLUMN, Some(name)) => Error::new(error.sqlstate(), format!("{name:?} is not declared")),
        (SqlState::UNDEFINED_TABLE, Some(name)) if error.message().starts_with("no table") => {
            Error::new(SqlState::UNDEFINED_COLUMN, format!("{name:?} is not declared"))
        }
        _ => error,
    }
}
