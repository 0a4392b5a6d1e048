//! Walks a compiled routine, within the statement and the transaction of its caller.

mod call;
mod cursor;
mod deep;
mod expression;
mod frame;
mod sql;
mod statement;
mod transaction;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use unanim_engine::{Purpose, TableId};
use unanim_proto::{Error, SqlState, Value};

pub use self::cursor::OpenCursor;
use self::frame::Frame;
pub use self::frame::Memory;
use super::datum::Datum;
use super::exception::Raised;
use super::signature::StoredCall;
use super::tree::{Home, Unit};
use crate::catalog::{Event, Schema, Table, Trigger};
use crate::execute::Result;
use crate::statement::Environment;
use crate::value::cast::present;
use crate::{Output, Query, TransactionState};

/// A call from SQL, or a dynamic block, takes as much stack as this many plain calls.
const STATEMENT_DEPTH: usize = 9;

/// Where the running code stands within the client's statement.
#[derive(Clone, Default)]
pub struct Nesting {
    depth: usize,
    /// Which savepoints it sees.
    pub scope: usize,
    /// Set if it runs in the middle of a statement of its own transaction, and says as what.
    within: Option<&'static str>,
    is_autonomous: bool,
    /// The tables that are being read by the statements which have called functions around it.
    scanned: Option<Arc<[TableId]>>,
    handling: Option<Arc<Raised>>,
    /// What the innermost trigger has fired for, and the columns that this updates.
    firing: Option<Arc<(Event, Vec<String>)>>,
}

/// Why a trigger runs.
#[derive(Clone, Copy)]
pub struct Firing<'a> {
    pub table: &'a Table,
    pub trigger: &'a Arc<Trigger>,
    pub event: Event,
    /// The positions that the statement updates.
    pub assigned: &'a [usize],
}

impl Nesting {
    pub fn outermost(state: &TransactionState) -> Self {
        Self { scope: state.is_global.into(), ..Self::default() }
    }

    pub fn protect(&mut self, tables: &Arc<[TableId]>) {
        self.scanned = Some(match &self.scanned {
            None => tables.clone(),
            Some(outer) => outer.iter().chain(tables.iter().filter(|it| !outer.contains(it))).copied().collect(),
        });
    }

    /// Oracle's rule of the mutating table. A statement would come upon the rows that its function writes, perhaps for
    /// ever.
    pub fn admit(&self, query: &Query) -> Result<()> {
        let is_scanned = |id| self.scanned.as_ref().is_some_and(|tables| tables.contains(&id));
        match query.uses.iter().find(|it| it.purpose == Purpose::Write && is_scanned(it.relation.id())) {
            Some(used) => {
                let message =
                    format!("a function cannot write table {:?}, which its statement is reading", used.name());
                Err(Error::new(SqlState::CHANGED_BY_TRIGGER, message).into())
            }
            None => Ok(()),
        }
    }
}

// These three are the ways in. Their futures are boxed because SQL and routines call each other.
impl Environment<'_> {
    /// Returns what the client gets, and the parameters as the block leaves them.
    pub fn run_block<'s>(
        &'s mut self,
        unit: &'s Arc<Unit>,
        schema: &'s Arc<Schema>,
        parameters: &'s [Value],
    ) -> BoxFuture<'s, Result<(Output, Vec<Value>)>> {
        Box::pin(async move {
            let mut inner = self.reborrow();
            inner.nesting.depth += STATEMENT_DEPTH;
            let home = Frame::outermost(unit.clone(), schema.clone(), &inner.database.pool)?;
            let (_, frame) =
                inner.invoke(&home, 0, parameters.iter().map(|it| Some(it.clone().into())).collect()).await?;
            let mut output = Output::default();
            if let Some(body) = unit.subprograms[0].body.as_ref().filter(|_| !unit.outputs.is_empty()) {
                let value =
                    |slot: usize| body.slots[slot].scalar().map(|kind| present(frame.get(slot).into_value(), kind));
                output.columns = unit.outputs.iter().map(|(name, _)| name.clone()).collect();
                output.rows = vec![unit.outputs.iter().map(|&(_, slot)| value(slot).into()).collect()];
            }
            Ok((output, unit.parameters.iter().map(|&slot| frame.get(slot).into_value()).collect()))
        })
    }

    pub fn call_stored<'s>(
        &'s mut self,
        schema: &'s Arc<Schema>,
        call: &'s StoredCall,
        args: Vec<Value>,
    ) -> BoxFuture<'s, Result<Value>> {
        Box::pin(async move {
            let mut arguments = vec![None; call.signature.parameters.len()];
            call.positions.iter().zip(args).for_each(|(&position, value)| arguments[position] = Some(value.into()));
            let suspended = self.enter_statement("a function that SQL calls")?;
            let result = async {
                let home = self.stored(schema, call.routine).await?;
                self.invoke(&home, call.index, arguments).await
            }
            .await;
            self.leave_statement(suspended);
            Ok(result?.0.into_value())
        })
    }

    /// For a row's trigger, `row` is the row before and after, which a BEFORE trigger may change.
    pub fn fire<'s>(
        &'s mut self,
        schema: &'s Arc<Schema>,
        Firing { table, trigger, event, assigned }: Firing<'s>,
        row: Option<&'s mut [Option<Vec<Value>>; 2]>,
    ) -> BoxFuture<'s, Result<()>> {
        Box::pin(async move {
            let unit = match schema.compiled(trigger.id) {
                Some(unit) => unit,
                None => {
                    let (schema, owner, trigger) = (schema.clone(), table.id, trigger.clone());
                    self.database.bind_elsewhere(move || schema.trigger_program(owner, &trigger)).await?
                }
            };
            let record = |side: &Option<Vec<Value>>| {
                let value = |(at, _): (usize, _)| side.as_ref().map_or(Datum::NULL, |values| values[at].clone().into());
                Some(Datum::Record(table.live_columns().map(value).collect()))
            };
            let arguments = row.iter().flat_map(|sides| sides.iter().map(record)).collect();
            let home = Frame::outermost(unit, schema.clone(), &self.database.pool)?;
            let suspended = self.enter_statement("a trigger")?;
            self.nesting.firing =
                Some(Arc::new((event, assigned.iter().map(|&at| table.columns[at].name.clone()).collect())));
            let result = self.invoke(&home, 0, arguments).await;
            self.leave_statement(suspended);
            if let (Some([_, Some(new)]), (_, frame)) = (row, result?)
                && let Datum::Record(fields) = frame.get(1)
            {
                table.live_columns().zip(fields).for_each(|((at, _), field)| new[at] = field.into_value());
            }
            Ok(())
        })
    }

    async fn frame_of(&mut self, frame: &Arc<Frame>, home: Home) -> Result<Arc<Frame>> {
        match home {
            Home::Level(level) => Ok(frame.at(level).clone()),
            Home::Stored(id) => self.stored(&frame.schema, id).await,
        }
    }
}
