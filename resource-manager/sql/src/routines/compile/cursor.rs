//! Cursors, the loops over them, and FORALL.

use std::sync::Arc;

use sqlparser::tokenizer::Token;

use super::call::arranged;
use super::expression::cut_short;
use super::sql::{check_columns, until_end};
use super::{Compiler, mistake, undeclared};
use crate::Result;
use crate::parse::Words;
use crate::routines::kind::Kind;
use crate::routines::signature::{Mode, Signature, choose};
use crate::routines::tree::{Command, Cursor, Expression, Forall, Head, Home, Indexes, Named, Opening, Sql, Step};

/// Where a cursor was declared, unless it is a variable.
type Declared = Option<(Home, Arc<Cursor>)>;

impl Compiler<'_> {
    /// What follows CURSOR.
    pub(super) fn cursor(&mut self, words: &mut Words, is_specification: bool) -> Result<Step> {
        let (name, parameters) = (words.name()?, self.parameters(words)?);
        if parameters.iter().any(|it| it.mode != Mode::In) {
            return Err(mistake("a cursor has only IN parameters"));
        }
        let signature = Signature { name: name.clone(), parameters, result: None, is_deterministic: false };
        let declared = words.take("RETURN").then(|| self.kind(words)).transpose()?;
        let (query, row) = match declared {
            Some(row) if is_specification && words.sees_token(&Token::SemiColon) => (None, row),
            _ => self.scoped(Some(name.clone()), |compiler| {
                words.expect("IS")?;
                let first = compiler.level().slots.len();
                for it in &signature.parameters {
                    compiler.variable(it.name.clone(), it.kind.clone(), true)?;
                }
                let (query, row) = compiler.cursor_query(words)?;
                declared.iter().try_for_each(|kind| kind.admit(&row))?;
                Ok((Some((first, query)), declared.unwrap_or(row)))
            })?,
        };
        let slot = match self.scope().names.remove(&name) {
            Some(Named::Cursor(_, it)) if it.query.is_none() && it.signature.is_like(&signature) && it.row == row => {
                it.slot
            }
            Some(_) => return Err(super::declared_twice(&name)),
            None => self.slot(Kind::Cursor)?,
        };
        self.declare(name, Named::Cursor(self.home(), Arc::new(Cursor { signature, slot, query, row })))?;
        Ok(Step::Reset(Expression::variable(self.home(), slot, Kind::Cursor)))
    }

    fn cursor_query(&mut self, words: &mut Words) -> Result<(Sql, Kind)> {
        self.part(words, |compiler, words| {
            if !words.sees_any(&["SELECT", "WITH", "VALUES"]) && !words.sees_token(&Token::LParen) {
                return Err(words.expected("a query"));
            }
            let (query, columns) = compiler.query(until_end(words), true).map_err(|error| cut_short(error, words))?;
            Ok((query, Kind::row(columns)))
        })
    }

    pub(super) fn cursor_named(&mut self, words: &mut Words) -> Result<(Expression, Declared)> {
        let start = words.clone();
        match self.resolve(words, true)? {
            Some(Named::Cursor(home, it)) => Ok((Expression::variable(home, it.slot, Kind::Cursor), Some((home, it)))),
            Some(Named::Variable { home, slot, kind: Kind::Cursor, .. }) => {
                Ok((Expression::variable(home, slot, Kind::Cursor), None))
            }
            _ => Err(undeclared(&start, "a cursor")),
        }
    }

    fn opening(&mut self, words: &mut Words, home: Home, cursor: Arc<Cursor>) -> Result<Opening> {
        let (given, values) = self.given(words)?;
        let ((), positions) = choose(&cursor.signature.name, [((), &cursor.signature)], &given)?;
        let arguments = arranged(&cursor.signature, positions, values);
        Ok(Opening::Declared(home, cursor, arguments))
    }

    pub(super) fn open(&mut self, words: &mut Words) -> Result<Step> {
        let (variable, declared) = self.cursor_named(words)?;
        if let Some((home, cursor)) = declared {
            return Ok(Step::Open(variable, self.opening(words, home, cursor)?));
        }
        words.expect("FOR")?;
        let command = if words.sees_any(&["SELECT", "WITH"]) {
            Command::Static(self.cursor_query(words)?.0)
        } else {
            Command::Dynamic(self.expression_for(words, &Kind::TEXT)?, self.binds(words)?)
        };
        Ok(Step::Open(variable, Opening::For(command)))
    }

    pub(super) fn fetch(&mut self, words: &mut Words) -> Result<Step> {
        let (cursor, declared) = self.cursor_named(words)?;
        let into = self.destination(words)?.ok_or_else(|| words.expected("INTO"))?;
        if let Some(Kind::Record(fields)) = declared.as_ref().map(|(_, it)| &it.row) {
            check_columns(&into, fields.iter().map(|it| it.kind.clone()).collect())?;
        }
        let limit =
            (into.is_bulk && words.take("LIMIT")).then(|| self.expression_for(words, &Kind::INTEGER)).transpose()?;
        Ok(Step::Fetch { cursor, into, limit })
    }

    /// What follows `FOR name IN`. `None`, with nothing taken, if that is a range.
    pub(super) fn rows_head(&mut self, words: &mut Words, name: &str) -> Result<Option<Head>> {
        let mut ahead = words.clone();
        let (cursor, opening, row) = if ahead.take_token(&Token::LParen) {
            let is_query = ahead.sees_any(&["SELECT", "WITH", "VALUES"]);
            until_end(&mut ahead);
            if !is_query || ahead.after(1).sees_token(&crate::parse::routine::RANGE) {
                return Ok(None);
            }
            words.advance(1);
            let (query, row) = self.cursor_query(words)?;
            words.expect_token(&Token::RParen)?;
            let slot = self.slot(Kind::Cursor)?;
            (Expression::variable(self.home(), slot, Kind::Cursor), Opening::For(Command::Static(query)), row)
        } else {
            let Some(Named::Cursor(home, cursor)) =
                self.resolve(&mut ahead, true)?.filter(|_| !ahead.sees_token(&Token::Mod))
            else {
                return Ok(None);
            };
            *words = ahead;
            let (variable, row) = (Expression::variable(home, cursor.slot, Kind::Cursor), cursor.row.clone());
            (variable, self.opening(words, home, cursor)?, row)
        };
        Ok(Some(Head::Rows { row: self.variable(name.to_owned(), row, false)?, cursor, opening }))
    }

    pub(super) fn forall(&mut self, words: &mut Words) -> Result<Step> {
        let name = words.name()?;
        words.expect("IN")?;
        let indexes = match words.choose(&[("INDICES OF", true), ("VALUES OF", false)]) {
            None => Indexes::Range(self.bounds(words)?),
            Some(takes_keys) => {
                let collection = self.expression(words)?;
                let Kind::Collection(shape) = collection.kind.clone() else {
                    return Err(mistake("INDICES OF and VALUES OF take a collection"));
                };
                Kind::INTEGER.admit(&if takes_keys { shape.key() } else { shape.element.clone() })?;
                Indexes::Of { collection, shape, takes_keys }
            }
        };
        let (counter, saves_exceptions) = (self.variable(name, Kind::INTEGER, true)?, words.take("SAVE EXCEPTIONS"));
        if !words.sees_any(&["INSERT", "UPDATE", "DELETE", "MERGE", "EXECUTE IMMEDIATE"]) {
            return Err(words.expected("INSERT, UPDATE, DELETE, MERGE or EXECUTE IMMEDIATE"));
        }
        let (command, into) = self.part(words, Self::command)?;
        if into.as_ref().is_some_and(|into| !into.is_bulk) {
            return Err(mistake("within FORALL, INTO needs BULK COLLECT"));
        }
        Ok(Step::Forall(Box::new(Forall { counter, indexes, saves_exceptions, command, into })))
    }
}
