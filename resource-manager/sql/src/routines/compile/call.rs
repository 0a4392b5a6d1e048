//! Calls of procedures and functions, and of the procedures that are built in.

use std::sync::Arc;

use sqlparser::tokenizer::Token;
use unanim_proto::{Error, SqlState};

use super::{Compiler, undeclared};
use crate::parse::Words;
use crate::routines::kind::Kind;
use crate::routines::signature::{Given, Mode, Signature, choose};
use crate::routines::tree::{Call, Expression, Home, Named, Step};
use crate::{Result, unsupported};

impl Compiler<'_> {
    /// `None` for one that does nothing.
    pub(super) fn procedure_call(&mut self, words: &mut Words) -> Result<Option<Step>> {
        let start = words.clone();
        match self.resolve(words, false)? {
            Some(Named::Subprograms(home, overloads)) => {
                Ok(Some(Step::Call(self.call(words, home, &overloads, Some(false))?.0)))
            }
            Some(_) => Err(undeclared(&start, "a procedure")),
            None if words.take("RAISE_APPLICATION_ERROR") => {
                words.expect_token(&Token::LParen)?;
                let code = self.expression_for(words, &Kind::INTEGER)?;
                words.expect_token(&Token::Comma)?;
                let message = self.expression_for(words, &Kind::TEXT)?;
                // Whether to keep the errors beneath it, of which there is no list here.
                words.take_token(&Token::Comma).then(|| self.condition(words)).transpose()?;
                words.expect_token(&Token::RParen).map(|()| Some(Step::RaiseApplicationError(code, message)))
            }
            None if words.take("DBMS_OUTPUT") => self.print(words),
            None => {
                let name = words.name().map_err(|_| start.expected("a statement"))?;
                if ![Token::LParen, Token::SemiColon, Token::Period].iter().any(|it| words.sees_token(it))
                    && !words.is_done()
                {
                    return Err(start.expected("a statement"));
                }
                Err(crate::schema::no_routine(
                    if words.sees_token(&Token::Period) { "package or variable" } else { "procedure" },
                    &name,
                ))
            }
        }
    }

    fn print(&mut self, words: &mut Words) -> Result<Option<Step>> {
        words.expect_token(&Token::Period)?;
        // Output is always on.
        if words.take("ENABLE") {
            return self.arguments(words, &Kind::INTEGER, 1).map(|_| None);
        }
        let Some((count, ends_line)) =
            words.choose(&[("PUT_LINE", (1, true)), ("PUT", (1, false)), ("NEW_LINE", (0, true))])
        else {
            return Err(unsupported(format_args!("DBMS_OUTPUT.{}", words.name()?.to_uppercase())));
        };
        Ok(Some(Step::Print { text: self.arguments(words, &Kind::TEXT, count)?.pop(), ends_line }))
    }

    /// Reads the arguments, and chooses among the routines of a name. `is_function` says which sort it must be.
    /// Without it this is a client's CALL, whose OUT arguments need not be variables.
    pub(super) fn call(
        &mut self,
        words: &mut Words,
        home: Home,
        overloads: &[(usize, Arc<Signature>)],
        is_function: Option<bool>,
    ) -> Result<(Call, Arc<Signature>)> {
        let name = overloads.first().map_or("", |(_, it)| &it.name);
        let candidates =
            || overloads.iter().filter(|(_, it)| is_function.is_none_or(|wanted| it.result.is_some() == wanted));
        if candidates().next().is_none() {
            let problem = if is_function == Some(true) {
                "a procedure, and has no value"
            } else {
                "a function, whose value must be used"
            };
            return Err(Error::new(SqlState::WRONG_OBJECT, format!("{name:?} is {problem}")));
        }
        let (given, values) = self.given(words)?;
        let ((index, signature), positions) = choose(name, candidates().map(|it| (it.clone(), &*it.1)), &given)?;
        let arguments = arranged(&signature, positions, values);
        for (argument, parameter) in arguments.iter().zip(&signature.parameters) {
            if let Some(argument) = argument.as_ref().filter(|_| parameter.mode != Mode::In && is_function.is_some()) {
                self.require_target(argument)?;
            }
        }
        Ok((Call { home, index, arguments }, signature))
    }

    pub(super) fn given(&mut self, words: &mut Words) -> Result<(Vec<Given>, Vec<Expression>)> {
        if !words.sees_token(&Token::LParen) || words.after(1).sees_token(&Token::RParen) {
            let _ = words.take_token(&Token::LParen) && words.take_token(&Token::RParen);
            return Ok(Default::default());
        }
        let argument = |words: &mut Words| {
            let name = words.after(1).sees_token(&Token::RArrow).then(|| words.name()).transpose()?;
            words.advance(name.iter().len());
            self.expression(words).map(|value| ((name, value.kind.clone()), value))
        };
        Ok(words.parenthesized(argument)?.into_iter().unzip())
    }
}

/// The arguments in the order of the parameters.
pub fn arranged(signature: &Signature, positions: Vec<usize>, values: Vec<Expression>) -> Vec<Option<Expression>> {
    let mut arguments = vec![None; signature.parameters.len()];
    positions.into_iter().zip(values).for_each(|(position, value)| arguments[position] = Some(value));
    arguments
}
