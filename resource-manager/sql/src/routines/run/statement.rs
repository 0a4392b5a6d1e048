//! Runs blocks, their handlers and their statements.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use unanim_proto::{Error, SqlState, Value};

use super::frame::Frame;
use crate::execute::{Failure, Result};
use crate::routines::datum::Datum;
use crate::routines::exception::{CASE_NOT_FOUND, Raised, VALUE_ERROR, fault};
use crate::routines::kind::Kind;
use crate::routines::tree::{Block, Expression, Head, Statement, Step};
use crate::statement::Environment;

/// How long a routine runs before it lets other tasks have its thread.
const TURN: Duration = Duration::from_millis(10);

/// Where to go on after a statement.
pub enum Flow {
    Next,
    Leave { depth: usize, continues: bool },
    Goto(Arc<str>),
    Return(Option<Datum>),
}

impl Flow {
    /// For the loop at `depth`, after its body: `None` to go round again, or else what follows the loop.
    pub fn after_round(self, depth: usize) -> Option<Self> {
        match self {
            Self::Next => None,
            Self::Leave { depth: left, continues } if left == depth => (!continues).then_some(Self::Next),
            outer => Some(outer),
        }
    }
}

impl Environment<'_> {
    pub(super) async fn block(&mut self, frame: &Arc<Frame>, block: &Block) -> Result<Flow> {
        if !block.declarations.is_empty() {
            self.statements(frame, &block.declarations).await?;
        }
        let raised = match self.statements(frame, &block.statements).await {
            Err(Failure::Raised(raised)) if self.can_handle(&raised) => raised,
            done => return done,
        };
        let handler = block.handlers.iter().find(|(named, _)| named.is_empty() || named.contains(&raised.exception));
        let Some((_, statements)) = handler else { return Err(Failure::Raised(raised)) };
        let mut inner = self.reborrow();
        inner.nesting.handling = Some(raised);
        inner.statements(frame, statements).await
    }

    /// No handler runs in a transaction that has been rolled back, since its work would have nothing to belong to.
    pub(super) fn can_handle(&self, raised: &Raised) -> bool {
        self.transaction.check().is_ok() && !raised.is_final() && !self.invocation.is_cancelled()
    }

    /// It goes by time, since one step can be heavy, and since coming back to a deep call is costly.
    pub(super) async fn take_turns(&mut self) {
        if self.session.routines.turn_began.get_or_insert_with(Instant::now).elapsed() > TURN {
            tokio::task::yield_now().await;
            self.session.routines.turn_began = None;
        }
    }

    pub(super) fn raised(&self, failure: Failure, is_in_sql: bool) -> Arc<Raised> {
        match failure {
            Failure::Raised(raised) => raised,
            other => Raised::from_error(self.database.word(other), is_in_sql),
        }
    }

    pub(super) fn statements<'s>(
        &'s mut self,
        frame: &'s Arc<Frame>,
        statements: &'s [Statement],
    ) -> BoxFuture<'s, Result<Flow>> {
        Box::pin(async move {
            let mut rest = statements.iter();
            loop {
                // Even an empty loop must let others run, and hear of its cancellation or of a lost deadlock.
                self.take_turns().await;
                self.transaction.check()?;
                let Some(Statement { line, step }) = rest.next() else { return Ok(Flow::Next) };
                match self.step(frame, step).await {
                    Ok(Flow::Next) => {}
                    Ok(Flow::Goto(label)) => {
                        let Some(at) = statements.iter().position(|it| it.is_label(&label)) else {
                            return Ok(Flow::Goto(label));
                        };
                        rest = statements[at..].iter();
                    }
                    Ok(other) => return Ok(other),
                    Err(failure) => {
                        let raised = self.raised(failure, false);
                        raised.origin.get_or_init(|| format!("at line {line} of {}", frame.unit.title));
                        return Err(Failure::Raised(raised));
                    }
                }
            }
        })
    }

    async fn step(&mut self, frame: &Arc<Frame>, step: &Step) -> Result<Flow> {
        match step {
            Step::Block(block) => return self.block(frame, block).await,
            Step::Reset(variable) => self.store(frame, variable, Datum::blank(&variable.kind)).await?,
            Step::Assign(target, value) => {
                let value = self.evaluate(frame, value).await?;
                self.assign(frame, target, value).await?;
            }
            Step::Call(call) => drop(Box::pin(self.call(frame, call)).await?),
            Step::Mutate(collection, mutation, args) => {
                Box::pin(self.mutate(frame, collection, *mutation, args)).await?
            }
            Step::Choose(arms, otherwise) => {
                for (condition, statements) in arms {
                    if self.holds(frame, condition).await? {
                        return self.statements(frame, statements).await;
                    }
                }
                let otherwise = otherwise
                    .as_ref()
                    .ok_or_else(|| fault(CASE_NOT_FOUND, "no arm of CASE applies, and it has no ELSE"))?;
                return self.statements(frame, otherwise).await;
            }
            Step::Loop(depth, head, body) => return Box::pin(self.repeat(frame, *depth, head, body)).await,
            Step::Leave { when: Some(condition), .. } if !self.holds(frame, condition).await? => {}
            &Step::Leave { depth, continues, .. } => return Ok(Flow::Leave { depth, continues }),
            Step::Label(_) => {}
            Step::Goto(label) => return Ok(Flow::Goto(label.clone())),
            Step::Return(None) => return Ok(Flow::Return(None)),
            Step::Return(Some(result)) => return Ok(Flow::Return(Some(self.evaluate(frame, result).await?))),
            Step::Raise(Some(exception)) => return Err(exception.raise()),
            Step::Raise(None) => {
                return self.nesting.handling.clone().map_or(Ok(Flow::Next), |it| Err(Failure::Raised(it)));
            }
            Step::RaiseApplicationError(code, message) => {
                let (code, message) = (self.integer(frame, code).await?, self.text(frame, message).await?);
                return Err(match code {
                    Some(code @ -20_999..=-20_000) => fault(code as i32, message.unwrap_or_default()),
                    _ => Error::new(
                        SqlState::INVALID_ARGUMENT,
                        "RAISE_APPLICATION_ERROR takes a number from -20999 to -20000",
                    )
                    .into(),
                });
            }
            Step::Print { text, ends_line } => {
                let text = if let Some(text) = text { self.text(frame, text).await? } else { None };
                self.invocation.printout.lock().put(&text.unwrap_or_default(), *ends_line);
            }
            Step::Run(command, into) => Box::pin(self.run_command(frame, command, into.as_ref())).await?,
            Step::Forall(forall) => Box::pin(self.forall(frame, forall)).await?,
            Step::Open(cursor, opening) => drop(Box::pin(self.open(frame, cursor, opening)).await?),
            Step::Fetch { cursor, into, limit } => Box::pin(self.fetch(frame, cursor, into, limit.as_ref())).await?,
            Step::Close(cursor) => Box::pin(self.close(frame, cursor)).await?,
            Step::Control(control) => Box::pin(self.control(control)).await?,
        }
        Ok(Flow::Next)
    }

    async fn repeat(&mut self, frame: &Arc<Frame>, depth: usize, head: &Head, body: &[Statement]) -> Result<Flow> {
        match head {
            Head::While(condition) => loop {
                if let Some(condition) = condition
                    && !self.holds(frame, condition).await?
                {
                    break;
                }
                if let Some(flow) = self.statements(frame, body).await?.after_round(depth) {
                    return Ok(flow);
                }
            },
            Head::Count { counter, bounds, is_reverse } => {
                let missing = || fault(VALUE_ERROR, "a bound of the loop is NULL");
                let mut range = self.range(frame, bounds).await?.ok_or_else(missing)?;
                while let Some(count) = if *is_reverse { range.next_back() } else { range.next() } {
                    self.store(frame, counter, count.into()).await?;
                    if let Some(flow) = self.statements(frame, body).await?.after_round(depth) {
                        return Ok(flow);
                    }
                }
            }
            Head::Rows { row, cursor, opening } => {
                let cursor = super::cursor::Closing(self.open(frame, cursor, opening).await?);
                while let Some(values) = self.next_row(&cursor.0).await? {
                    self.assign(frame, row, Datum::Record(values.into_iter().map(Datum::Scalar).collect())).await?;
                    if let Some(flow) = self.statements(frame, body).await?.after_round(depth) {
                        return Ok(flow);
                    }
                }
            }
        }
        Ok(Flow::Next)
    }

    /// `None` if a bound is NULL.
    pub(super) async fn range(
        &mut self,
        frame: &Arc<Frame>,
        [low, high]: &[Expression; 2],
    ) -> Result<Option<std::ops::RangeInclusive<i64>>> {
        Ok(self.integer(frame, low).await?.zip(self.integer(frame, high).await?).map(|(low, high)| low..=high))
    }

    pub(super) async fn holds(&mut self, frame: &Arc<Frame>, condition: &Expression) -> Result<bool> {
        Ok(self.evaluate(frame, condition).await?.conform(&Kind::BOOLEAN)?.into_value() == Value::Boolean(true))
    }
}
