//! Calls a subprogram. Arguments are copied in, and OUT ones are copied back only if it ends without an exception.

use std::sync::Arc;

use unanim_proto::{Error, SqlState};

use super::deep::Deep;
use super::frame::Frame;
use super::statement::Flow;
use crate::execute::Result;
use crate::routines::datum::Datum;
use crate::routines::signature::{Mode, Signature};
use crate::routines::tree::{Call, Expression, Subprogram};
use crate::statement::Environment;

const DEPTH_MAX: usize = 1_000;

impl Environment<'_> {
    pub(super) fn deeper(&mut self) -> Result<Environment<'_>> {
        let mut inner = self.reborrow();
        inner.nesting.depth += 1;
        if inner.nesting.depth > DEPTH_MAX + super::STATEMENT_DEPTH + 1 {
            return Err(Error::new(SqlState::TOO_COMPLEX, "routines or triggers call each other too deeply").into());
        }
        Ok(inner)
    }

    pub(super) async fn call(&mut self, frame: &Arc<Frame>, call: &Call) -> Result<Datum> {
        let home = self.frame_of(frame, call.home).await?;
        let signature = &home.unit.subprograms[call.index].signature;
        let arguments = self.arguments(frame, signature, &call.arguments).await?;
        let (result, inner) = self.invoke(&home, call.index, arguments).await?;
        for (slot, (argument, parameter)) in call.arguments.iter().zip(&signature.parameters).enumerate() {
            if let Some(argument) = argument.as_ref().filter(|_| parameter.mode != Mode::In) {
                self.assign(frame, argument, inner.get(slot)).await?;
            }
        }
        Ok(result)
    }

    pub(super) async fn arguments(
        &mut self,
        frame: &Arc<Frame>,
        signature: &Signature,
        arguments: &[Option<Expression>],
    ) -> Result<Vec<Option<Datum>>> {
        let mut values = Vec::with_capacity(arguments.len());
        for (argument, parameter) in arguments.iter().zip(&signature.parameters) {
            values.push(match argument.as_ref().filter(|_| parameter.mode != Mode::Out) {
                Some(argument) => Some(self.evaluate(frame, argument).await?),
                None => None,
            });
        }
        Ok(values)
    }

    /// The first value of each parameter. `home` is the frame in which they were declared.
    pub(super) async fn parameters(
        &mut self,
        home: &Arc<Frame>,
        signature: &Signature,
        arguments: Vec<Option<Datum>>,
    ) -> Result<Vec<Datum>> {
        let mut values = Vec::with_capacity(arguments.len());
        for (argument, parameter) in arguments.into_iter().zip(&signature.parameters) {
            values.push(match (argument, &parameter.default) {
                (Some(given), _) => given.conform(&parameter.kind)?,
                (None, Some(default)) => self.evaluate(home, default).await?.conform(&parameter.kind)?,
                (None, None) => Datum::blank(&parameter.kind),
            });
        }
        Ok(values)
    }

    /// Returns its result, which for a procedure is NULL, and its frame.
    pub(super) fn invoke<'s>(
        &'s mut self,
        home: &'s Arc<Frame>,
        index: usize,
        arguments: Vec<Option<Datum>>,
    ) -> Deep<'s, Result<(Datum, Arc<Frame>)>> {
        Deep::new(async move {
            let (mut inner, Subprogram { signature, body }) = (self.deeper()?, &home.unit.subprograms[index]);
            let bodiless = || Error::new(SqlState::UNDEFINED_OPERATOR, format!("{} has no body", home.unit.title));
            let body = body.as_ref().ok_or_else(bodiless)?;
            let values = inner.parameters(home, signature, arguments).await?;
            let frame = home.inner(values, &body.slots, &inner.database.pool)?;
            let flow = match &body.guard {
                Some(guard) if !inner.holds(&frame, guard).await? => Flow::Next,
                _ if body.is_autonomous => Box::pin(inner.autonomously(&frame, &body.block)).await?,
                _ => inner.block(&frame, &body.block).await?,
            };
            match (flow, &signature.result) {
                (Flow::Return(Some(result)), Some(kind)) => Ok((result.conform(kind)?, frame)),
                (_, None) => Ok((Datum::NULL, frame)),
                _ => Err(Error::new(
                    SqlState::NO_RETURN,
                    format!("function {:?} has ended without RETURN", signature.name),
                )
                .into()),
            }
        })
    }
}
