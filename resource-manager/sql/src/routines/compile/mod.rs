//! Reads a routine and checks it, in one pass: whatever a name means has been declared before it.

mod call;
mod cursor;
mod declaration;
mod expression;
mod reference;
mod sql;
mod statement;
mod types;
mod unit;

use std::collections::BTreeMap;

use sqlparser::tokenizer::Token;
use unanim_engine::TableId;
use unanim_proto::{Error, SqlState};

pub use self::unit::{check_source, compile_block, compile_interface, compile_routine, compile_trigger};
use super::kind::Kind;
use super::tree::{Expression, Home, Named, Unit};
use crate::Result;
use crate::catalog::Schema;
use crate::parse::Words;

/// How deep blocks, loops, calls and subscripts may be written within each other.
const DEPTH_MAX: usize = 100;
const SLOTS_MAX: usize = 10_000;

struct Compiler<'a> {
    schema: &'a Schema,
    /// Zero for an anonymous block.
    id: TableId,
    unit: Unit,
    /// Innermost last, as are the levels.
    scopes: Vec<Scope>,
    levels: Vec<Level>,
    depth: usize,
    exceptions: usize,
    /// A package's name, and how many of its subprograms its specification has.
    package: Option<(String, usize)>,
}

#[derive(Default)]
struct Scope {
    /// The name of its block or routine, which may be put before those that it declares.
    label: Option<String>,
    names: BTreeMap<String, Named>,
}

/// A subprogram that is being read, or the unit around them all. Each has a frame when it runs.
#[derive(Default)]
struct Level {
    slots: Vec<Kind>,
    result: Option<Kind>,
    /// The labels of the loops around the present statement.
    loops: Vec<Vec<String>>,
    /// Each GOTO whose label has yet to be found, with the error for if it never is.
    gotos: Vec<(String, Error)>,
    handlers: usize,
    /// How many blocks the present statement is within.
    blocks: usize,
    is_autonomous: bool,
}

impl<'a> Compiler<'a> {
    fn new(schema: &'a Schema, id: TableId, title: String, tokens: usize) -> Self {
        const TOKEN_BYTES: usize = 128;
        let unit = Unit { title, bytes: size_of::<Unit>() + tokens * TOKEN_BYTES, ..Unit::default() };
        let (scopes, levels) = (vec![Scope::default()], vec![Level::default()]);
        Self { schema, id, unit, scopes, levels, depth: 0, exceptions: 0, package: None }
    }

    fn finish(mut self) -> Unit {
        Unit { names: self.scopes.swap_remove(0).names, slots: self.levels.swap_remove(0).slots, ..self.unit }
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("the unit's level stays")
    }

    fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("the unit's scope stays")
    }

    fn home(&self) -> Home {
        Home::Level(self.levels.len() - 1)
    }

    fn scoped<T>(&mut self, label: Option<String>, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scopes.push(Scope { label, names: BTreeMap::new() });
        let read = read(self);
        self.scopes.pop();
        read
    }

    /// Reads one part. An error that has no place yet gets that of the part's start.
    fn part<'t, T>(
        &mut self,
        words: &mut Words<'t>,
        read: impl FnOnce(&mut Self, &mut Words<'t>) -> Result<T>,
    ) -> Result<T> {
        let start = words.clone();
        self.depth += 1;
        let read = if self.depth > DEPTH_MAX { Err(crate::parse::too_deep()) } else { read(self, words) };
        self.depth -= 1;
        read.map_err(|error| located(error, &start))
    }

    fn declare(&mut self, name: String, named: Named) -> Result<()> {
        if self.scope().names.contains_key(&name) {
            return Err(declared_twice(&name));
        }
        self.scope().names.insert(name, named);
        Ok(())
    }

    fn slot(&mut self, kind: Kind) -> Result<usize> {
        let slots = &mut self.level().slots;
        if slots.len() >= SLOTS_MAX {
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a routine may have {SLOTS_MAX} variables")));
        }
        slots.push(kind);
        Ok(slots.len() - 1)
    }

    /// Declares a variable, and returns it as something that can be assigned even if it is constant.
    fn variable(&mut self, name: String, kind: Kind, is_constant: bool) -> Result<Expression> {
        let (home, slot) = (self.home(), self.slot(kind.clone())?);
        self.declare(name, Named::Variable { home, slot, kind: kind.clone(), is_constant })?;
        Ok(Expression::variable(home, slot, kind))
    }
}

fn located(error: Error, words: &Words) -> Error {
    match words.rest().iter().find(|it| it.span.start.line > 0) {
        Some(token) if !error.message().contains(" at Line: ") => {
            Error::new(error.sqlstate(), format!("{}{}", error.message(), token.span.start))
        }
        _ => error,
    }
}

fn line_of(words: &Words) -> u64 {
    words.rest().first().map_or(0, |it| it.span.start.line)
}

fn semicolon(words: &mut Words) -> Result<()> {
    words.expect_token(&Token::SemiColon)
}

fn mistake(message: impl Into<String>) -> Error {
    Error::new(SqlState::SYNTAX, message)
}

fn declared_twice(name: &str) -> Error {
    Error::new(SqlState::DUPLICATE_OBJECT, format!("{name:?} is declared twice"))
}

fn undeclared(words: &Words, what: &str) -> Error {
    match words.clone().name() {
        Ok(name) => {
            located(Error::new(SqlState::UNDEFINED_OBJECT, format!("{name:?} is not declared as {what}")), words)
        }
        Err(_) => words.expected(what),
    }
}
