//! A cursor over tokens, for the statements that we parse ourselves.

use std::time::Duration;

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};
use unanim_proto::{Error, SqlState};

use super::{ONLY_SCHEMA, Rule};
use crate::{Result, unsupported};

#[derive(Clone)]
pub struct Words<'a> {
    rest: &'a [TokenWithSpan],
}

impl<'a> Words<'a> {
    pub fn new(tokens: &'a [TokenWithSpan]) -> Self {
        Self { rest: tokens }
    }

    pub fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn left(&self) -> usize {
        self.rest.len()
    }

    pub fn rest(&self) -> &'a [TokenWithSpan] {
        self.rest
    }

    /// Takes so many tokens, or all that are left.
    pub fn advance(&mut self, count: usize) -> &'a [TokenWithSpan] {
        let taken;
        (taken, self.rest) = self.rest.split_at(count.min(self.left()));
        taken
    }

    /// A cursor that is so many tokens further on.
    pub fn after(&self, count: usize) -> Self {
        Self { rest: &self.rest[count.min(self.left())..] }
    }

    pub fn sees_any(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.sees(phrase))
    }

    /// What comes next, for a message.
    pub fn next_few(&self) -> String {
        super::tokens::text(&self.rest[..self.rest.len().min(3)])
    }

    /// The keyword that comes next, which stays.
    pub fn keyword(&self) -> Option<String> {
        match &self.rest.first()?.token {
            Token::Word(word) if word.keyword != Keyword::NoKeyword => Some(word.value.to_ascii_uppercase()),
            _ => None,
        }
    }

    /// Whether the unquoted words of `phrase` come next, in any case.
    pub fn sees(&self, phrase: &str) -> bool {
        let mut tokens = self.rest.iter().map(|it| &it.token);
        phrase.split(' ').all(|wanted| {
            matches!(tokens.next(), Some(Token::Word(word)) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted))
        })
    }

    pub fn take(&mut self, phrase: &str) -> bool {
        let seen = self.sees(phrase);
        if seen {
            self.rest = &self.rest[phrase.split(' ').count()..];
        }
        seen
    }

    /// Takes the first of these phrases that comes next, and returns its meaning.
    pub fn choose<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.take(phrase)).map(|&(_, meaning)| meaning)
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.take(phrase) { Ok(()) } else { Err(self.expected(phrase)) }
    }

    pub fn sees_token(&self, wanted: &Token) -> bool {
        self.rest.first().is_some_and(|it| it.token == *wanted)
    }

    pub fn take_token(&mut self, wanted: &Token) -> bool {
        self.sees_token(wanted) && self.rest.split_off_first().is_some()
    }

    pub fn expect_token(&mut self, wanted: &Token) -> Result<()> {
        if self.take_token(wanted) { Ok(()) } else { Err(self.expected(&wanted.to_string())) }
    }

    /// Takes the next token if `convert` accepts it.
    pub fn read<T>(&mut self, what: &str, convert: impl FnOnce(&Token) -> Option<T>) -> Result<T> {
        let value = self.rest.first().and_then(|it| convert(&it.token)).ok_or_else(|| self.expected(what))?;
        self.rest = &self.rest[1..];
        Ok(value)
    }

    pub fn name(&mut self) -> Result<String> {
        self.read("a name", |token| match token {
            Token::Word(word) => Some(super::fold(&word.value, word.quote_style)),
            _ => None,
        })
    }

    /// The name of a table, a view, a sequence or an index.
    pub fn relation(&mut self) -> Result<String> {
        match self.name()? {
            name if !self.take_token(&Token::Period) => Ok(name),
            schema if schema == ONLY_SCHEMA => self.name(),
            schema => Err(unsupported(format_args!("a schema, such as {schema:?},"))),
        }
    }

    pub fn sees_integer(&self) -> bool {
        self.rest.first().is_some_and(|it| matches!(it.token, Token::Minus | Token::Number(..)))
    }

    pub fn integer(&mut self) -> Result<i64> {
        let sign = if self.take_token(&Token::Minus) { "-" } else { "" };
        self.read("a whole number", |token| match token {
            Token::Number(digits, _) => format!("{sign}{digits}").parse().ok(),
            _ => None,
        })
    }

    pub fn number<T: std::str::FromStr>(&mut self, what: &str) -> Result<T> {
        self.read(what, |token| if let Token::Number(digits, _) = token { digits.parse().ok() } else { None })
    }

    pub fn seconds(&mut self) -> Result<Duration> {
        self.number::<u32>("a whole number of seconds below 2^32").map(|seconds| Duration::from_secs(seconds.into()))
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take_token(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn parenthesized<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect_token(&Token::LParen)?;
        let items = self.list(item)?;
        self.expect_token(&Token::RParen).map(|()| items)
    }

    pub fn names_if_any(&mut self) -> Result<Vec<String>> {
        if self.sees_token(&Token::LParen) { self.parenthesized(Self::name) } else { Ok(Vec::new()) }
    }

    /// Has `sqlparser` read from the present item of a list, and returns also the text that it took.
    pub fn parse_item<T>(&mut self, rule: Rule<T>) -> Result<(T, String)> {
        let mut depth = 0;
        let ends_item = |it: &TokenWithSpan| {
            depth += i32::from(it.token == Token::LParen) - i32::from(it.token == Token::RParen);
            depth < 0 || (depth == 0 && it.token == Token::Comma)
        };
        self.parse_within(self.rest.iter().position(ends_item).unwrap_or(self.left()), rule)
    }

    pub fn parse_rest<T>(&mut self, rule: Rule<T>) -> Result<(T, String)> {
        self.parse_within(self.left(), rule)
    }

    fn parse_within<T>(&mut self, length: usize, rule: Rule<T>) -> Result<(T, String)> {
        let mut parser = super::parser(self.rest[..length].to_vec());
        let parsed = rule(&mut parser).map_err(super::syntax)?;
        let taken;
        (taken, self.rest) = self.rest.split_at(parser.index().min(length));
        Ok((parsed, super::tokens::text(taken)))
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = self.rest.first().map_or("the end".to_owned(), |it| format!("{}{}", it.token, it.span.start));
        Error::new(SqlState::SYNTAX, format!("syntax error: expected {what}, found {found}"))
    }
}
