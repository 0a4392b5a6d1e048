//! Blocks, their handlers, and the statements that steer them.

use std::collections::BTreeMap;

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::{Compiler, line_of, located, mistake, semicolon, undeclared};
use crate::Result;
use crate::parse::Words;
use crate::parse::routine::RANGE;
use crate::routines::exception::Exception;
use crate::routines::kind::Kind;
use crate::routines::tree::{Block, Expression, Head, Named, Statement, Step};

const SQL: &[&str] = &["SELECT", "WITH", "INSERT", "UPDATE", "DELETE", "MERGE", "LOCK TABLE", "EXECUTE IMMEDIATE"];
const CONTROL: &[&str] = &["COMMIT", "ROLLBACK", "SAVEPOINT", "RELEASE SAVEPOINT", "SET TRANSACTION"];

/// Takes `phrase`, and the label if it is repeated.
pub fn end_of(words: &mut Words, phrase: &str, label: Option<&str>) -> Result<()> {
    if words.take(phrase) {
        let mut ahead = words.clone();
        if label.is_some() && ahead.name().ok().as_deref() == label {
            *words = ahead;
        }
        return Ok(());
    }
    words.take("END");
    Err(words.expected(phrase))
}

fn label(words: &mut Words) -> Result<Option<String>> {
    let label = words.take_token(&Token::ShiftLeft).then(|| words.name()).transpose()?;
    label.iter().try_for_each(|_| words.expect_token(&Token::ShiftRight)).map(|()| label)
}

impl Compiler<'_> {
    pub(super) fn labelled_block(&mut self, words: &mut Words, name: Option<&str>) -> Result<Block> {
        let label = label(words)?.or(name.map(str::to_owned));
        self.block(words, label)
    }

    fn block(&mut self, words: &mut Words, label: Option<String>) -> Result<Block> {
        self.scoped(label.clone(), |compiler| {
            let declarations = if words.take("DECLARE") { compiler.declarations(words, false)? } else { Vec::new() };
            compiler.block_body(words, declarations, label.as_deref())
        })
    }

    /// From BEGIN to END.
    pub(super) fn block_body(
        &mut self,
        words: &mut Words,
        declarations: Vec<Statement>,
        label: Option<&str>,
    ) -> Result<Block> {
        words.expect("BEGIN")?;
        self.level().blocks += 1;
        let (statements, mut handlers) = (self.statements(words)?, Vec::<(Vec<_>, _)>::new());
        let has_handlers = words.take("EXCEPTION");
        self.level().handlers += 1;
        while has_handlers && (handlers.is_empty() || words.sees("WHEN")) {
            if handlers.last().is_some_and(|(exceptions, _)| exceptions.is_empty()) {
                return Err(located(mistake("OTHERS must be the last handler"), words));
            }
            words.expect("WHEN")?;
            let mut exceptions = Vec::new();
            if !words.take("OTHERS") {
                while exceptions.is_empty() || words.take("OR") {
                    exceptions.push(self.part(words, Self::exception)?);
                }
            }
            words.expect("THEN")?;
            handlers.push((exceptions, self.statements(words)?));
        }
        self.level().handlers -= 1;
        self.level().blocks -= 1;
        if self.level().blocks == 0
            && let Some((_, error)) = self.level().gotos.drain(..).next()
        {
            return Err(error);
        }
        end_of(words, "END", label).map(|()| Block { declarations, statements, handlers })
    }

    fn exception(&mut self, words: &mut Words) -> Result<Exception> {
        let start = words.clone();
        match self.resolve(words, true)? {
            Some(Named::Exception(exception)) => Some(exception),
            Some(_) => None,
            None => Exception::predefined(&words.name()?),
        }
        .ok_or_else(|| undeclared(&start, "an exception"))
    }

    fn statements(&mut self, words: &mut Words) -> Result<Vec<Statement>> {
        let ends =
            |words: &Words| words.is_done() || words.sees_any(&["END", "ELSE", "ELSIF", "ELSEIF", "WHEN", "EXCEPTION"]);
        if ends(words) {
            return Err(words.expected("a statement"));
        }
        let (mut statements, mut labels, gotos_before) = (Vec::new(), BTreeMap::new(), self.level().gotos.len());
        while !ends(words) {
            let (line, mut own) = (line_of(words), Vec::new());
            while let Some(label) = label(words)? {
                *labels.entry(label.clone()).or_insert(0) += 1;
                statements.push(Statement { line, step: Step::Label(label.as_str().into()) });
                own.push(label);
            }
            let line = line_of(words);
            let step = self.part(words, |compiler, words| compiler.statement(words, own))?;
            statements.extend(step.map(|step| Statement { line, step }));
            semicolon(words)?;
        }
        for (label, error) in self.level().gotos.split_off(gotos_before) {
            match labels.get(&label) {
                None => self.level().gotos.push((label, error)),
                Some(1) => {}
                Some(_) => return Err(error),
            }
        }
        Ok(statements)
    }

    /// `None` for one that does nothing.
    fn statement(&mut self, words: &mut Words, labels: Vec<String>) -> Result<Option<Step>> {
        let label = labels.last().cloned();
        // Few words are reserved, so a variable may be called `open` or `exit`.
        if [Token::Assignment, Token::Period].iter().any(|it| words.after(1).sees_token(it)) {
            return self.assignment_or_call(words);
        }
        Ok(Some(if words.take("NULL") {
            return Ok(None);
        } else if words.sees_any(&["DECLARE", "BEGIN"]) {
            Step::Block(self.block(words, label)?)
        } else if words.take("IF") {
            self.if_statement(words)?
        } else if words.take("CASE") {
            self.scoped(None, |compiler| compiler.case_statement(words, label.as_deref()))?
        } else if words.sees_any(&["LOOP", "WHILE", "FOR"]) {
            self.scoped(label, |compiler| compiler.loop_statement(words, labels))?
        } else if let Some(continues) = words.choose(&[("EXIT", false), ("CONTINUE", true)]) {
            self.leave(words, continues)?
        } else if words.take("RETURN") {
            let result = self.level().result.clone();
            Step::Return(result.map(|kind| self.expression_for(words, &kind)).transpose()?)
        } else if words.take("RAISE") {
            if words.sees_token(&Token::SemiColon) && self.level().handlers == 0 {
                return Err(mistake("outside a handler, RAISE needs an exception"));
            }
            Step::Raise((!words.sees_token(&Token::SemiColon)).then(|| self.exception(words)).transpose()?)
        } else if words.sees_any(SQL) {
            let (command, into) = self.command(words)?;
            Step::Run(command, into)
        } else if words.sees_any(CONTROL) {
            Step::Control(super::sql::control(words)?)
        } else if words.take("FORALL") {
            self.scoped(None, |compiler| compiler.forall(words))?
        } else if words.take("OPEN") {
            self.open(words)?
        } else if words.take("FETCH") {
            self.fetch(words)?
        } else if words.take("CLOSE") {
            Step::Close(self.cursor_named(words)?.0)
        } else if words.sees_any(&["CREATE", "ALTER", "DROP", "TRUNCATE"]) {
            return Err(mistake("in a routine, DDL needs EXECUTE IMMEDIATE"));
        } else if words.take("GOTO") {
            let (start, label) = (words.clone(), words.name()?);
            let problem = format!("GOTO needs exactly one label {label:?} among the statements around it");
            self.level().gotos.push((label.clone(), located(mistake(problem), &start)));
            Step::Goto(label.into())
        } else {
            words.take("CALL");
            return self.assignment_or_call(words);
        }))
    }

    fn assignment_or_call(&mut self, words: &mut Words) -> Result<Option<Step>> {
        let is_variable = matches!(self.resolve(&mut words.clone(), false)?, Some(Named::Variable { .. }));
        if !is_variable && !words.sees_token(&Token::Colon) && !words.after(1).sees_token(&Token::Assignment) {
            return self.procedure_call(words);
        }
        let target = self.target(words)?;
        if words.sees_token(&Token::Period) {
            return self.mutation(words, target).map(Some);
        }
        words.expect_token(&Token::Assignment)?;
        let value = self.expression_for(words, &target.kind)?;
        Ok(Some(Step::Assign(target, value)))
    }

    fn if_statement(&mut self, words: &mut Words) -> Result<Step> {
        let mut arms = Vec::new();
        while arms.is_empty() || words.take("ELSIF") || words.take("ELSEIF") {
            let condition = self.condition(words)?;
            words.expect("THEN")?;
            arms.push((condition, self.statements(words)?));
        }
        let otherwise = if words.take("ELSE") { self.statements(words)? } else { Vec::new() };
        end_of(words, "END IF", None).map(|()| Step::Choose(arms, Some(otherwise)))
    }

    /// An operand is evaluated once, into a variable of its own.
    fn case_statement(&mut self, words: &mut Words, label: Option<&str>) -> Result<Step> {
        const OPERAND: &str = "$case";
        let (line, mut steps, mut arms) = (line_of(words), Vec::new(), Vec::new());
        if !words.sees("WHEN") {
            let operand = self.expression(words)?;
            let kind = Kind::of(operand.kind.in_sql()?.settled());
            steps.push(Step::Assign(self.variable(OPERAND.to_owned(), kind, true)?, operand));
        }
        while arms.is_empty() || words.sees("WHEN") {
            words.expect("WHEN")?;
            let condition = if steps.is_empty() {
                self.condition(words)?
            } else {
                self.part(words, |compiler, words| {
                    let before =
                        [Token::Placeholder(OPERAND.to_owned()), Token::Eq, Token::LParen].map(TokenWithSpan::wrap);
                    let value = super::expression::extent(words)?;
                    compiler.whole_expression(&[&before, value, &[TokenWithSpan::wrap(Token::RParen)]].concat())
                })?
            };
            words.expect("THEN")?;
            arms.push((condition, self.statements(words)?));
        }
        steps.push(Step::Choose(arms, words.take("ELSE").then(|| self.statements(words)).transpose()?));
        end_of(words, "END CASE", label)?;
        Ok(Step::Block(Block {
            statements: steps.into_iter().map(|step| Statement { line, step }).collect(),
            ..Block::default()
        }))
    }

    fn loop_statement(&mut self, words: &mut Words, labels: Vec<String>) -> Result<Step> {
        let head = if words.take("FOR") {
            let name = words.name()?;
            words.expect("IN")?;
            match self.rows_head(words, &name)? {
                Some(head) => head,
                None => {
                    let (is_reverse, bounds) = (words.take("REVERSE"), self.bounds(words)?);
                    Head::Count { counter: self.variable(name, Kind::INTEGER, true)?, bounds, is_reverse }
                }
            }
        } else {
            Head::While(words.take("WHILE").then(|| self.condition(words)).transpose()?)
        };
        words.expect("LOOP")?;
        self.level().loops.push(labels);
        let (body, label) = (self.statements(words)?, self.level().loops.pop().and_then(|mut labels| labels.pop()));
        end_of(words, "END LOOP", label.as_deref())?;
        Ok(Step::Loop(self.level().loops.len(), head, body))
    }

    pub(super) fn bounds(&mut self, words: &mut Words) -> Result<[Expression; 2]> {
        let low = self.expression_for(words, &Kind::INTEGER)?;
        if !words.take_token(&RANGE) {
            return Err(words.expected(".."));
        }
        Ok([low, self.expression_for(words, &Kind::INTEGER)?])
    }

    fn leave(&mut self, words: &mut Words, continues: bool) -> Result<Step> {
        let label = (!words.sees("WHEN") && !words.sees_token(&Token::SemiColon)).then(|| words.name()).transpose()?;
        let depth = self.level().loops.iter().rposition(|labels| label.as_ref().is_none_or(|it| labels.contains(it)));
        let depth =
            depth.ok_or_else(|| mistake("EXIT or CONTINUE is not within a loop, or not within one of that label"))?;
        Ok(Step::Leave { depth, continues, when: words.take("WHEN").then(|| self.condition(words)).transpose()? })
    }
}
