//! The names of types, and the declarations that make new ones.

use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState, Value};

use super::{Compiler, declared_twice, mistake, undeclared};
use crate::catalog::Relation;
use crate::parse::routine::RANGE;
use crate::parse::{Words, types};
use crate::routines::kind::{Field, Keys, Kind};
use crate::routines::tree::{Named, Term};
use crate::value::Type;
use crate::value::cast::cast;
use crate::{Result, unsupported};

pub fn row_of(relation: &Relation) -> Result<Kind> {
    match relation {
        Relation::Table(table) => Ok(Kind::row(table.live_columns().map(|(_, it)| (it.name.clone(), it.kind)))),
        Relation::View(view) => Ok(Kind::row(view.columns.iter().cloned())),
        other => Err(other.is_not_a("table")),
    }
}

pub fn field_of<'k>(record: &'k Kind, name: &str) -> Result<(usize, &'k Kind)> {
    let fields = if let Kind::Record(fields) = record { &fields[..] } else { &[] };
    let found = fields.iter().position(|it| it.name == name).map(|at| (at, &fields[at].kind));
    found.ok_or_else(|| {
        Error::new(SqlState::UNDEFINED_COLUMN, format!("there is no field or column {name:?} in {record}"))
    })
}

impl Compiler<'_> {
    pub(super) fn kind(&mut self, words: &mut Words) -> Result<Kind> {
        self.part(words, |compiler, words| {
            let mut path = words.clone();
            path.name()?;
            while path.take_token(&Token::Period) {
                path.name()?;
            }
            if path.take_token(&Token::Mod) {
                let is_row = path
                    .choose(&[("ROWTYPE", true), ("TYPE", false)])
                    .ok_or_else(|| path.expected("TYPE or ROWTYPE"))?;
                let kind = compiler.kind_like(words, is_row)?;
                words.expect_token(&Token::Mod)?;
                *words = path;
                return Ok(kind);
            }
            if let Some(Named::Type(kind)) = compiler.resolve(&mut words.clone(), true)? {
                *words = path;
                return Ok(kind);
            }
            if words.after(1).sees_token(&Token::Period) {
                return Err(undeclared(words, "a package with such a type"));
            }
            const OWN: &[(&str, Kind)] = &[
                ("PLS_INTEGER", Kind::of(Type::Int)),
                ("BINARY_INTEGER", Kind::of(Type::Int)),
                ("SIMPLE_INTEGER", Kind::within(i32::MIN, i32::MAX, true)),
                ("NATURAL", Kind::within(0, i32::MAX, false)),
                ("NATURALN", Kind::within(0, i32::MAX, true)),
                ("POSITIVE", Kind::within(1, i32::MAX, false)),
                ("POSITIVEN", Kind::within(1, i32::MAX, true)),
                ("SIGNTYPE", Kind::within(-1, 1, false)),
                ("SYS_REFCURSOR", Kind::Cursor),
            ];
            match OWN.iter().find(|(name, _)| words.take(name)) {
                Some((_, kind)) => Ok(kind.clone()),
                None => types::parse(words).map(Kind::of),
            }
        })
    }

    /// What stands before `%TYPE` or `%ROWTYPE`.
    fn kind_like(&mut self, words: &mut Words, is_row: bool) -> Result<Kind> {
        let mut declared = words.clone();
        let mut kind = match (self.resolve(&mut declared, true)?, is_row) {
            (Some(Named::Cursor(_, cursor)), true) => cursor.row.clone(),
            (Some(Named::Variable { kind, .. }), false)
                if kind.scalar().is_none() || !declared.sees_token(&Token::Period) =>
            {
                kind
            }
            _ if !is_row && !words.after(1).sees_token(&Token::Period) => return Err(undeclared(words, "a variable")),
            _ => {
                declared = words.after(if words.sees("PUBLIC") { 2 } else { 0 });
                row_of(self.schema.get(&declared.name()?)?)?
            }
        };
        *words = declared;
        while !is_row && words.take_token(&Token::Period) {
            kind = field_of(&kind, &words.name()?)?.1.clone();
        }
        Ok(kind)
    }

    /// A type with `RANGE` and `NOT NULL`, if those follow.
    pub(super) fn constrained_kind(&mut self, words: &mut Words) -> Result<Kind> {
        let mut kind = self.kind(words)?;
        if let Kind::Scalar { kind: Type::Int, not_null, .. } = kind
            && words.take("RANGE")
        {
            let low = words.integer()?;
            if !words.take_token(&RANGE) {
                return Err(words.expected(".."));
            }
            kind = match (i32::try_from(low), i32::try_from(words.integer()?)) {
                (Ok(low), Ok(high)) if low <= high => Kind::within(low, high, not_null),
                _ => return Err(mistake("RANGE takes two integers of 32 bits, the lower one first")),
            };
        }
        match (kind, words.take("NOT NULL")) {
            (Kind::Scalar { kind, range, .. }, true) => Ok(Kind::Scalar { kind, not_null: true, range }),
            (other, true) => Err(unsupported(format_args!("NOT NULL for {other}"))),
            (kind, false) => Ok(kind),
        }
    }

    /// What follows `TYPE name IS`.
    pub(super) fn new_kind(&mut self, words: &mut Words) -> Result<Kind> {
        if words.take("REF CURSOR") {
            words.take("RETURN").then(|| self.kind(words)).transpose()?;
            return Ok(Kind::Cursor);
        }
        if words.take("RECORD") {
            let fields = words.parenthesized(|words| self.part(words, Self::field))?;
            let kind = Kind::record(fields.clone())?;
            return match (1..fields.len()).find(|&at| fields[..at].iter().any(|it| it.name == fields[at].name)) {
                Some(twice) => Err(declared_twice(&fields[twice].name)),
                None => Ok(kind),
            };
        }
        let mut limit = None;
        if words.take("VARRAY") || words.take("VARYING ARRAY") {
            words.expect_token(&Token::LParen)?;
            limit = Some(words.number::<u32>("the greatest number of elements")?.into());
            words.expect_token(&Token::RParen)?;
        } else if !words.take("TABLE") {
            return Err(words.expected("RECORD, TABLE, VARRAY or REF CURSOR"));
        }
        words.expect("OF")?;
        let element = self.member_kind(words)?;
        if limit.is_some() || !words.take("INDEX BY") {
            return Kind::collection(element, Keys::Counted(limit));
        }
        match self.kind(words)?.scalar() {
            Some(key) if key.is_integer() || key.is_text() => Kind::collection(element, Keys::Any(key)),
            _ => Err(mistake("INDEX BY takes a type of integers or of text")),
        }
    }

    fn member_kind(&mut self, words: &mut Words) -> Result<Kind> {
        Some(self.constrained_kind(words)?)
            .filter(|it| *it != Kind::Cursor)
            .ok_or_else(|| unsupported("a cursor within a record or a collection"))
    }

    fn field(&mut self, words: &mut Words) -> Result<Field> {
        let (name, kind) = (words.name()?, self.member_kind(words)?);
        let Some(default) = self.default(words, &kind)? else { return Ok(Field { name, kind, default: Value::Null }) };
        let constant = if let Term::Computed(expr, _) = &*default.term { expr.as_constant() } else { None };
        let (value, to) =
            constant.zip(kind.scalar()).ok_or_else(|| unsupported("a default of a field that is no literal"))?;
        Ok(Field { name, default: kind.in_range(cast(value.clone(), to, false)?)?, kind })
    }
}
