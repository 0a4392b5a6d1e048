//! A cursor over tokens, for the statements that we parse ourselves.

use std::time::Duration;

use sqlparser::tokenizer::{Token, TokenWithSpan};
use unanim_proto::{Error, SqlState};

use crate::Result;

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

    pub fn expected(&self, what: &str) -> Error {
        let found = self.rest.first().map_or("the end".to_owned(), |it| format!("{}{}", it.token, it.span.start));
        Error::new(SqlState::SYNTAX, format!("syntax error: expected {what}, found {found}"))
    }
}
