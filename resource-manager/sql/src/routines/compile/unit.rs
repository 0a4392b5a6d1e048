//! The five kinds of unit.

use std::sync::Arc;

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::{Compiler, located, mistake};
use crate::catalog::{Relation, Routine, RoutineKind, Schema, Timing, Trigger};
use crate::parse::routine::{KINDS, create, tokens_of, trigger_header};
use crate::parse::{self, Parsed, Words};
use crate::routines::kind::Kind;
use crate::routines::signature::{Mode, Parameter, Signature};
use crate::routines::tree::{Block, Body, Expression, Home, Named, Statement, Step, Subprogram, Term, Unit};
use crate::schema::Draft;
use crate::value::Type;
use crate::{Result, unsupported};

pub fn compile_routine(schema: &Schema, routine: &Routine) -> Result<Unit> {
    stored(schema, routine, true)
}

/// What its callers need: the header, or the specification.
pub fn compile_interface(schema: &Schema, routine: &Routine) -> Result<Unit> {
    stored(schema, routine, false)
}

fn stored(schema: &Schema, routine: &Routine, is_whole: bool) -> Result<Unit> {
    let tokens = tokens_of(&routine.source)?;
    let body = routine.body.as_deref().filter(|_| is_whole).map(tokens_of).transpose()?;
    let (title, size) =
        (format!("{} {:?}", routine.kind.name(), routine.name), tokens.len() + body.iter().flatten().count());
    let (mut compiler, words) = (Compiler::new(schema, routine.id, title, size), &mut after_name(&tokens)?);
    if routine.kind != RoutineKind::Package {
        let signature = compiler.part(words, |it, words| it.header(words, routine.name.clone(), routine.kind))?;
        let index = compiler.introduce(signature)?;
        if is_whole {
            compiler.part(words, |compiler, words| compiler.body(words, index))?;
            end(words)?;
        }
        return Ok(compiler.finish());
    }
    compiler.scope().label = Some(routine.name.clone());
    compiler.package_part(words, &routine.name, false)?;
    compiler.package = Some((routine.name.clone(), compiler.unit.subprograms.len()));
    if let Some(body) = &body {
        compiler.package_part(&mut after_name(body)?, &routine.name, true)?;
    }
    Ok(compiler.finish())
}

fn after_name(tokens: &[TokenWithSpan]) -> Result<Words<'_>> {
    let mut words = Words::new(tokens);
    create(&mut words);
    if words.choose(KINDS) == Some(RoutineKind::Package) {
        words.take("BODY");
    }
    words.take("IF NOT EXISTS");
    words.relation().map(|_| words)
}

fn end(words: &mut Words) -> Result<()> {
    while words.take_token(&Token::SemiColon) {}
    if words.is_done() { Ok(()) } else { Err(words.expected("the end of the statement")) }
}

pub fn compile_trigger(schema: &Schema, owner: &Relation, trigger: &Trigger) -> Result<Unit> {
    let tokens = tokens_of(&trigger.source)?;
    let words = &mut Words::new(&tokens);
    create(words);
    let names = trigger_header(words)?.rows;
    let mut compiler = Compiler::new(schema, trigger.id, format!("trigger {:?}", trigger.name), tokens.len());
    let row = super::types::row_of(owner)?;
    // With the colon they are declared under names that no variable can have.
    let modes = [Mode::In, if trigger.timing == Timing::Before { Mode::InOut } else { Mode::In }];
    let rows = names.iter().zip(modes).filter(|_| trigger.for_each_row);
    let parameters = rows.map(|(name, mode)| (format!(":{name}"), row.clone(), mode)).collect();
    compiler.nameless(parameters, |compiler| {
        for name in names.iter().filter(|_| trigger.for_each_row) {
            let same = compiler.scope().names[&format!(":{name}")].clone();
            compiler.declare(name.clone(), same)?;
        }
        if words.sees("WHEN") && !trigger.for_each_row {
            return Err(located(mistake("WHEN needs FOR EACH ROW"), words));
        }
        let guard = words.take("WHEN").then(|| compiler.guard(words)).transpose()?;
        if words.sees_any(&["EXECUTE FUNCTION", "EXECUTE PROCEDURE"]) {
            return Err(unsupported("a trigger that names a function in place of a block"));
        }
        let block = if words.take("CALL") {
            compiler.lone_call(words)?
        } else {
            compiler.part(words, |it, words| it.labelled_block(words, Some(&trigger.name)))?
        };
        Ok((guard, block))
    })?;
    end(words).map(|()| compiler.finish())
}

/// An anonymous block or CALL, whose parameters are variables of these types.
pub fn compile_block(
    schema: &Schema,
    parse::Block { tokens, names, .. }: &parse::Block,
    kinds: &[Type],
) -> Result<Unit> {
    let (mut compiler, words) =
        (Compiler::new(schema, 0, "the block".to_owned(), tokens.len()), &mut Words::new(tokens));
    let parameter = |(kind, number): (&Type, usize)| (format!("${number}"), Kind::of(kind.settled()), Mode::InOut);
    compiler.unit.parameters = (0..kinds.len()).collect();
    compiler.nameless(kinds.iter().zip(1..).map(parameter).collect(), |compiler| {
        let block = if words.take("CALL") || words.take("EXEC") {
            compiler.client_call(words)?
        } else {
            compiler.part(words, |it, words| it.labelled_block(words, None))?
        };
        Ok((None, block))
    })?;
    for (name, slot) in compiler.unit.outputs.iter_mut().filter(|(name, _)| name.is_empty()) {
        *name = names
            .iter()
            .find(|(_, number)| **number == *slot + 1)
            .map_or_else(|| format!("${}", *slot + 1), |(it, _)| it.clone());
    }
    end(words).map(|()| compiler.finish())
}

/// For fuzzing: compiles statements one after another, each against the catalog that those before it have made.
pub fn check_source<'s>(
    statements: impl IntoIterator<Item = &'s str>,
    clock: &unanim_host::HybridClock,
) -> Vec<Result<()>> {
    let mut schema = Schema::default();
    let mut check = |sql| match parse::parse(sql, &[])? {
        Parsed::Block(block) => {
            compile_block(&schema, &block, &vec![Type::Unknown; block.parameters.min(100)]).map(drop)
        }
        Parsed::Ddl(ddl) => Draft::new(schema.clone(), &ddl, clock).map(|draft| schema = draft.schema),
        _ => Ok(()),
    };
    statements.into_iter().map(|sql| check(sql).map_err(|error| parse::placed(error, sql))).collect()
}

impl Compiler<'_> {
    fn package_part(&mut self, words: &mut Words, name: &str, is_body: bool) -> Result<()> {
        super::declaration::options(words)?;
        if !words.take("IS") {
            words.expect("AS")?;
        }
        let declarations = self.declarations(words, !is_body)?;
        self.unit.start.declarations.extend(declarations);
        if is_body && words.sees("BEGIN") {
            let Block { statements, handlers, .. } =
                self.part(words, |it, words| it.block_body(words, Vec::new(), Some(name)))?;
            (self.unit.start.statements, self.unit.start.handlers) = (statements, handlers);
        } else {
            super::statement::end_of(words, "END", Some(name))?;
        }
        end(words)
    }

    /// Makes a trigger or a block the unit's first subprogram.
    fn nameless(
        &mut self,
        parameters: Vec<(String, Kind, Mode)>,
        read: impl FnOnce(&mut Self) -> Result<(Option<Expression>, Block)>,
    ) -> Result<()> {
        let parameters = parameters.into_iter().map(|(name, kind, mode)| Parameter { name, kind, mode, default: None });
        let signature =
            Signature { name: String::new(), parameters: parameters.collect(), result: None, is_deterministic: false };
        self.unit.subprograms.push(Subprogram { signature: Arc::new(signature), body: None });
        self.define(0, read)
    }

    /// Gives a subprogram its body, which is read at a level of its own.
    pub(super) fn define(
        &mut self,
        index: usize,
        read: impl FnOnce(&mut Self) -> Result<(Option<Expression>, Block)>,
    ) -> Result<()> {
        let signature = self.unit.subprograms[index].signature.clone();
        self.levels.push(super::Level { result: signature.result.clone(), ..Default::default() });
        let read = self.scoped(Some(signature.name.clone()), |compiler| {
            for it in &signature.parameters {
                compiler.variable(it.name.clone(), it.kind.clone(), it.mode == Mode::In)?;
            }
            read(compiler)
        });
        let ((guard, block), level) = (read?, self.levels.pop().unwrap_or_default());
        self.unit.subprograms[index].body =
            Some(Body { slots: level.slots, guard, block, is_autonomous: level.is_autonomous });
        Ok(())
    }

    fn guard(&mut self, words: &mut Words) -> Result<Expression> {
        words.expect_token(&Token::LParen)?;
        let condition = self.condition(words)?;
        words.expect_token(&Token::RParen).map(|()| condition)
    }

    fn lone_call(&mut self, words: &mut Words) -> Result<Block> {
        let (line, step) = (super::line_of(words), self.part(words, Self::procedure_call)?);
        Ok(Block { statements: Vec::from_iter(step.map(|step| Statement { line, step })), ..Block::default() })
    }

    /// CALL, which gives the client a row of the OUT parameters, after the result if it calls a function.
    fn client_call(&mut self, words: &mut Words) -> Result<Block> {
        let (line, start) = (super::line_of(words), words.clone());
        let Some(Named::Subprograms(home, overloads)) = self.part(words, |it, words| it.resolve(words, false))? else {
            *words = start;
            return self.lone_call(words);
        };
        let (mut call, signature) = self.part(words, |it, words| it.call(words, home, &overloads, None))?;
        let mut steps = Vec::new();
        let result = signature.result.as_ref().map(|kind| self.output(&signature.name, kind)).transpose()?;
        for (argument, parameter) in
            call.arguments.iter_mut().zip(&signature.parameters).filter(|(_, it)| it.mode != Mode::In)
        {
            let (slot, output) = self.output(&parameter.name, &parameter.kind)?;
            let Some(given) = argument.replace(output.clone()) else { continue };
            if let Term::Variable { home: Home::Level(1), slot: parameter, .. } = *given.term {
                self.unit.parameters[parameter] = slot;
            }
            steps.extend((parameter.mode == Mode::InOut).then_some(Step::Assign(output, given)));
        }
        steps.push(match result {
            Some((_, output)) => Step::Assign(output.clone(), Expression::new(output.kind, Term::Call(call))),
            None => Step::Call(call),
        });
        Ok(Block { statements: steps.into_iter().map(|step| Statement { line, step }).collect(), ..Block::default() })
    }

    fn output(&mut self, name: &str, kind: &Kind) -> Result<(usize, Expression)> {
        if kind.scalar().is_none() {
            return Err(unsupported(format_args!("CALL, in place of a block, where {name:?} is {kind},")));
        }
        let slot = self.slot(kind.clone())?;
        self.unit.outputs.push((name.to_owned(), slot));
        Ok((slot, Expression::variable(self.home(), slot, kind.clone())))
    }
}
