//! What stands between DECLARE and BEGIN.

use std::sync::Arc;

use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState};

use super::{Compiler, declared_twice, line_of, located, mistake, semicolon, undeclared};
use crate::catalog::RoutineKind;
use crate::parse::Words;
use crate::routines::exception::Exception;
use crate::routines::kind::Kind;
use crate::routines::signature::{Mode, Parameter, Signature};
use crate::routines::tree::{Expression, Named, Statement, Step, Subprogram};
use crate::{Result, unsupported};

const PARAMETERS_MAX: usize = 1_000;
const OVERLOADS_MAX: usize = 100;

pub const MODES: &[(&str, Mode)] =
    &[("IN OUT", Mode::InOut), ("INOUT", Mode::InOut), ("IN", Mode::In), ("OUT", Mode::Out)];

/// Those after a header. Returns whether it is DETERMINISTIC.
pub fn options(words: &mut Words) -> Result<bool> {
    let mut is_deterministic = false;
    loop {
        if words.take("DETERMINISTIC") {
            is_deterministic = true;
        } else if words.sees_any(&["PIPELINED", "RETURNS", "LANGUAGE", "RESULT_CACHE"]) {
            return Err(located(
                unsupported(format_args!("{}, in a routine,", words.clone().name()?.to_uppercase())),
                words,
            ));
        // A node has no users whose rights could differ.
        } else if !["AUTHID DEFINER", "AUTHID CURRENT_USER", "PARALLEL_ENABLE"].iter().any(|it| words.take(it)) {
            return Ok(is_deterministic);
        }
    }
}

impl Compiler<'_> {
    /// Returns what gives the variables their first values. A specification has no bodies, and needs none yet.
    pub(super) fn declarations(&mut self, words: &mut Words, is_specification: bool) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        while !words.sees_any(&["BEGIN", "END"]) && !words.is_done() {
            let line = line_of(words);
            let step = self.part(words, |compiler, words| compiler.declaration(words, is_specification))?;
            statements.extend(step.map(|step| Statement { line, step }));
            semicolon(words)?;
        }
        let lacks_body = |named: &Named| match named {
            Named::Subprograms(_, all) => all.iter().any(|(index, _)| self.unit.subprograms[*index].body.is_none()),
            Named::Cursor(_, cursor) => cursor.query.is_none(),
            _ => false,
        };
        let mut all = self.scopes.last().into_iter().flat_map(|scope| &scope.names);
        match all.find(|(_, named)| !is_specification && lacks_body(named)) {
            Some((name, _)) => Err(located(mistake(format!("{name:?} is declared, but no body matches it")), words)),
            None => Ok(statements),
        }
    }

    fn declaration(&mut self, words: &mut Words, is_specification: bool) -> Result<Option<Step>> {
        if let Some(kind) = words.choose(&[("PROCEDURE", RoutineKind::Procedure), ("FUNCTION", RoutineKind::Function)])
        {
            let name = words.name()?;
            let signature = self.header(words, name, kind)?;
            let index = self.introduce(signature)?;
            if !is_specification && !words.sees_token(&Token::SemiColon) {
                self.body(words, index)?;
            }
        } else if words.take("PRAGMA") {
            self.pragma(words)?;
        } else if words.take("CURSOR") {
            return self.cursor(words, is_specification).map(Some);
        } else if words.after(2).sees("IS")
            && let Some(is_new) = words.choose(&[("TYPE", true), ("SUBTYPE", false)])
        {
            let name = words.name()?;
            words.expect("IS")?;
            let kind = if is_new { self.new_kind(words)? } else { self.constrained_kind(words)? };
            self.declare(name, Named::Type(kind))?;
        } else {
            return self.variable_or_exception(words);
        }
        Ok(None)
    }

    fn variable_or_exception(&mut self, words: &mut Words) -> Result<Option<Step>> {
        if words.sees_any(&["SELECT", "INSERT", "UPDATE", "DELETE", "IF", "FOR", "DECLARE"]) {
            return Err(words.expected("a declaration or BEGIN"));
        }
        let name = words.name()?;
        if words.take("EXCEPTION") {
            self.exceptions += 1;
            let exception = Exception::Declared(name.as_str().into(), (self.id, self.exceptions));
            return self.declare(name, Named::Exception(exception)).map(|()| None);
        }
        let (is_constant, kind) = (words.take("CONSTANT"), self.constrained_kind(words)?);
        let default = self.default(words, &kind)?;
        if default.is_none() && (is_constant || matches!(kind, Kind::Scalar { not_null: true, .. })) {
            return Err(mistake(format!("{name:?} is CONSTANT or NOT NULL, and so needs a value")));
        }
        let variable = self.variable(name, kind, is_constant)?;
        Ok(Some(match default {
            Some(value) => Step::Assign(variable, value),
            None => Step::Reset(variable),
        }))
    }

    pub(super) fn default(&mut self, words: &mut Words, kind: &Kind) -> Result<Option<Expression>> {
        (words.take_token(&Token::Assignment) || words.take("DEFAULT"))
            .then(|| self.expression_for(words, kind))
            .transpose()
    }

    fn pragma(&mut self, words: &mut Words) -> Result<()> {
        if words.take("AUTONOMOUS_TRANSACTION") {
            if self.levels.len() == 1 || self.level().blocks > 0 {
                return Err(mistake(
                    "only a procedure, a function, a trigger or the outermost block can be autonomous",
                ));
            }
            self.level().is_autonomous = true;
            return Ok(());
        }
        if !words.take("EXCEPTION_INIT") {
            return Err(unsupported(format_args!("PRAGMA {}", words.name()?.to_uppercase())));
        }
        words.expect_token(&Token::LParen)?;
        let (start, name) = (words.clone(), words.name()?);
        words.expect_token(&Token::Comma)?;
        let code = i32::try_from(words.integer()?).ok().filter(|&it| it < 0 || it == 100);
        let code =
            code.ok_or_else(|| Error::new(SqlState::INVALID_ARGUMENT, "the number of an error is negative, or 100"))?;
        let Some(Named::Exception(exception)) = self.scope().names.get_mut(&name) else {
            return Err(undeclared(&start, "an exception in the same block"));
        };
        *exception = Exception::numbered(code);
        words.expect_token(&Token::RParen)
    }

    /// What follows a subprogram's name, up to IS or the semicolon.
    pub(super) fn header(&mut self, words: &mut Words, name: String, kind: RoutineKind) -> Result<Signature> {
        let (parameters, mut result) = (self.parameters(words)?, None);
        if kind == RoutineKind::Function && !words.sees("RETURNS") {
            words.expect("RETURN")?;
            result = Some(self.unsized_kind(words)?);
        }
        Ok(Signature { name, parameters, result, is_deterministic: options(words)? })
    }

    pub(super) fn parameters(&mut self, words: &mut Words) -> Result<Vec<Parameter>> {
        if !words.sees_token(&Token::LParen) || words.after(1).sees_token(&Token::RParen) {
            let _ = words.take_token(&Token::LParen) && words.take_token(&Token::RParen);
            return Ok(Vec::new());
        }
        let parameters = words.parenthesized(|words| self.part(words, Self::parameter))?;
        if parameters.len() > PARAMETERS_MAX {
            return Err(Error::new(
                SqlState::LIMIT_EXCEEDED,
                format!("a routine may have {PARAMETERS_MAX} parameters"),
            ));
        }
        Ok(parameters)
    }

    fn parameter(&mut self, words: &mut Words) -> Result<Parameter> {
        // MySQL and PostgreSQL put the mode first.
        let (early, name) = (words.choose(MODES), words.name()?);
        let mode = early.or_else(|| words.choose(MODES)).unwrap_or(Mode::In);
        // Only a hint, in Oracle too.
        words.take("NOCOPY");
        let kind = self.unsized_kind(words)?;
        let default = self.default(words, &kind)?;
        if default.is_some() && mode != Mode::In {
            return Err(mistake("only an IN parameter can have a default"));
        }
        Ok(Parameter { name, kind, mode, default })
    }

    /// As in Oracle, a parameter or a result takes no size from `%TYPE`, a subtype or a bare CHAR.
    fn unsized_kind(&mut self, words: &mut Words) -> Result<Kind> {
        let (start, kind) = (words.clone(), self.kind(words)?);
        let is_sized = start.rest()[..start.left() - words.left()].iter().any(|it| it.token == Token::LParen);
        Ok(if is_sized { kind } else { kind.base() })
    }

    /// Declares a subprogram, or finds its forward declaration.
    pub(super) fn introduce(&mut self, signature: Signature) -> Result<usize> {
        let (home, index, signature) = (self.home(), self.unit.subprograms.len(), Arc::new(signature));
        let named = self.scope().names.entry(signature.name.clone()).or_insert(Named::Subprograms(home, Vec::new()));
        let Named::Subprograms(_, overloads) = named else { return Err(declared_twice(&signature.name)) };
        if let Some(&(earlier, _)) = overloads.iter().find(|(_, it)| it.is_like(&signature)) {
            return if self.unit.subprograms[earlier].body.is_none() {
                Ok(earlier)
            } else {
                Err(declared_twice(&signature.name))
            };
        }
        if overloads.len() >= OVERLOADS_MAX {
            return Err(Error::new(
                SqlState::LIMIT_EXCEEDED,
                format!("{OVERLOADS_MAX} routines may have the same name"),
            ));
        }
        overloads.push((index, signature.clone()));
        self.unit.subprograms.push(Subprogram { signature, body: None });
        Ok(index)
    }

    /// From IS to END and the name.
    pub(super) fn body(&mut self, words: &mut Words, index: usize) -> Result<()> {
        if !words.take("IS") && !words.take("AS") {
            return Err(words.expected("IS or AS"));
        }
        let name = self.unit.subprograms[index].signature.name.clone();
        self.define(index, |compiler| {
            let declarations = compiler.declarations(words, false)?;
            Ok((None, compiler.block_body(words, declarations, Some(&name))?))
        })
    }
}
