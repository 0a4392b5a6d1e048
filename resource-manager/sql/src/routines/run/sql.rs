//! Runs a routine's SQL, static or dynamic, and puts its result where INTO says.

use std::sync::Arc;

use unanim_engine::{OwnerId, Savepoint};
use unanim_proto::Value;

use super::frame::Frame;
use crate::Statement;
use crate::execute::{Failure, Result};
use crate::plan::Action;
use crate::request::{Request, Role};
use crate::routines::collection::{Collection, Key};
use crate::routines::datum::Datum;
use crate::routines::exception::{BULK_ERRORS, NO_DATA_FOUND, ROWTYPE_MISMATCH, TOO_MANY_ROWS, VALUE_ERROR, fault};
use crate::routines::kind::{Kind, Shape};
use crate::routines::signature::Mode;
use crate::routines::tree::{Command, Destination, Expression, Forall, Indexes, Sql};
use crate::statement::{Answer, Environment};

/// The collections that BULK COLLECT is filling.
pub struct Harvest<'d> {
    into: &'d Destination,
    collections: Vec<Collection>,
}

/// What a row gives each target, or with BULK COLLECT each target's next element.
fn shares(into: &Destination, row: Vec<Value>) -> Result<Vec<Datum>> {
    let (count, mut row) = (row.len(), row.into_iter().map(Datum::Scalar).collect::<Vec<_>>());
    let wanted = match (into.kinds().next(), into.targets.len()) {
        (Some(Kind::Record(fields)), 1) => {
            row = vec![Datum::Record(row)];
            fields.len()
        }
        (_, targets) => targets,
    };
    if count != wanted {
        return Err(fault(ROWTYPE_MISMATCH, format!("there are {count} columns, and INTO takes {wanted}")));
    }
    row.into_iter().zip(into.kinds()).map(|(datum, kind)| datum.conform(kind)).collect()
}

impl<'d> Harvest<'d> {
    pub fn new(environment: &Environment<'_>, into: &'d Destination) -> Self {
        Self { into, collections: into.targets.iter().map(|_| Collection::new(&environment.database.pool)).collect() }
    }

    pub fn push(&mut self, row: Vec<Value>) -> Result<()> {
        for ((collection, target), datum) in
            self.collections.iter_mut().zip(&self.into.targets).zip(shares(self.into, row)?)
        {
            if let Kind::Collection(shape) = &target.kind {
                collection.extend(datum, 1, shape)?;
            }
        }
        Ok(())
    }

    async fn take(&mut self, answer: Answer) -> Result<()> {
        let Some(mut rows) = answer.kept.map(|kept| kept.into_rows()) else { return Ok(()) };
        while let Some(row) = rows.next().await? {
            self.push(row)?;
        }
        Ok(())
    }

    pub async fn deliver(self, environment: &mut Environment<'_>, frame: &Arc<Frame>) -> Result<()> {
        for (target, collection) in self.into.targets.iter().zip(self.collections) {
            environment.store(frame, target, collection.into_datum()).await?;
        }
        Ok(())
    }
}

impl Answer {
    fn count(&self) -> u64 {
        self.affected.or(self.kept.as_ref().map(|kept| kept.count)).unwrap_or(0)
    }

    async fn first_row(self) -> Result<Option<Vec<Value>>> {
        let Some(kept) = self.kept else { return Ok(None) };
        Ok(kept.into_rows().next().await?)
    }
}

impl Environment<'_> {
    pub(super) async fn run_command(
        &mut self,
        frame: &Arc<Frame>,
        command: &Command,
        into: Option<&Destination>,
    ) -> Result<()> {
        let rows = into.map_or(0, |into| if into.is_bulk { u64::MAX } else { 2 });
        let start = self.place();
        let answer = self.command(frame, command, rows).await;
        self.session.routines.implicit.rows = Some(if let Ok(Some(answer)) = &answer { answer.count() } else { 0 });
        let Some((answer, into)) = answer?.zip(into) else { return Ok(()) };
        let delivered = self.deliver(frame, answer, into).await;
        self.undo_unless(delivered, start).await
    }

    fn place(&self) -> (OwnerId, Savepoint) {
        (self.transaction.id(), self.transaction.savepoint())
    }

    /// A statement whose result cannot be taken has failed. Even a SELECT may have written, through a function.
    async fn undo_unless(&mut self, delivered: Result<()>, (transaction, start): (OwnerId, Savepoint)) -> Result<()> {
        if delivered.is_err()
            && self.transaction.id() == transaction
            && self.transaction.savepoint() > start
            && self.transaction.check().is_ok()
        {
            self.transaction.roll_back_to(start).await?;
            self.state.prune(self.transaction, self.nesting.scope);
        }
        delivered
    }

    async fn deliver(&mut self, frame: &Arc<Frame>, answer: Answer, into: &Destination) -> Result<()> {
        if answer.query.fields().is_empty() {
            return Err(fault(ROWTYPE_MISMATCH, "INTO is given for a statement that has no result"));
        }
        if into.is_bulk {
            let mut harvest = Harvest::new(self, into);
            harvest.take(answer).await?;
            return harvest.deliver(self, frame).await;
        }
        let row = match (answer.count(), answer.affected) {
            (0, None) => return Err(fault(NO_DATA_FOUND, "SELECT INTO has found no row")),
            (0, Some(_)) => vec![Value::Null; answer.query.fields().len()],
            (1, _) => answer.first_row().await?.unwrap_or_default(),
            _ => {
                self.session.routines.implicit.rows = Some(1);
                return Err(fault(TOO_MANY_ROWS, "INTO takes one row, and there are more"));
            }
        };
        self.assign_row(frame, into, row).await
    }

    pub(super) async fn assign_row(&mut self, frame: &Arc<Frame>, into: &Destination, row: Vec<Value>) -> Result<()> {
        for (target, datum) in into.targets.iter().zip(shares(into, row)?) {
            self.store(frame, target, datum).await?;
        }
        Ok(())
    }

    /// For an expression that has a subquery or a sequence.
    pub(super) async fn query_value(&mut self, frame: &Arc<Frame>, sql: &Sql) -> Result<Datum> {
        let row = self.run_static(frame, sql, 1).await?.first_row().await?;
        Ok(row.and_then(|row| row.into_iter().next()).map_or(Datum::NULL, Datum::Scalar))
    }

    /// Keeps up to `rows` rows. `None` if it was DDL or transaction control.
    pub(super) async fn command(&mut self, frame: &Arc<Frame>, command: &Command, rows: u64) -> Result<Option<Answer>> {
        match command {
            Command::Static(sql) => self.run_static(frame, sql, rows).await.map(Some),
            Command::Dynamic(text, binds) => Box::pin(self.run_dynamic(frame, text, binds, rows)).await,
        }
    }

    pub(super) async fn run_static(&mut self, frame: &Arc<Frame>, sql: &Sql, rows: u64) -> Result<Answer> {
        let (mut parameters, mut cursor) = (Vec::with_capacity(sql.operands.len()), None);
        for operand in &sql.operands {
            parameters.push(match self.evaluate(frame, operand).await? {
                Datum::Cursor(current) => {
                    cursor = Some(current);
                    Value::Null
                }
                datum => datum.into_value(),
            });
        }
        let request = |parameters| Request {
            sql: &sql.text,
            role: sql.role,
            names: &sql.names,
            parameters,
            declared: Some(&sql.kinds),
        };
        let Statement::Query(query) =
            self.prepare(request(&parameters)).await.map_err(|error| self.in_sql(error.into()))?
        else {
            return Err(crate::unsupported("this statement in a routine").into());
        };
        if let (Some(cursor), Action::Write(write)) = (cursor, &query.action) {
            let mut parameters = parameters.clone();
            parameters.pop();
            parameters.push(self.current_key(&cursor, &write.table)?);
            let request = Request { parameters: &parameters, ..request(&[]) };
            return Box::pin(self.run(request, query, rows)).await.map_err(|failure| self.in_sql(failure));
        }
        self.run(request(&parameters), query, rows).await.map_err(|failure| self.in_sql(failure))
    }

    fn in_sql(&self, failure: Failure) -> Failure {
        Failure::Raised(self.raised(failure, true))
    }

    async fn run_dynamic(
        &mut self,
        frame: &Arc<Frame>,
        text: &Expression,
        binds: &[(Mode, Expression)],
        rows: u64,
    ) -> Result<Option<Answer>> {
        let sql =
            self.text(frame, text).await?.ok_or_else(|| fault(VALUE_ERROR, "the text of the statement is NULL"))?;
        // The OUT arguments of a write take what it returns, and are no parameters.
        let verb = sql.split_whitespace().next().unwrap_or_default();
        let writes = ["INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|it| it.eq_ignore_ascii_case(verb));
        let (returned, binds): (Vec<_>, Vec<_>) = binds.iter().partition(|(mode, _)| writes && *mode == Mode::Out);
        let (mut parameters, mut kinds) = (Vec::new(), Vec::new());
        for (mode, bind) in &binds {
            parameters.push(if *mode == Mode::Out {
                Value::Null
            } else {
                self.evaluate(frame, bind).await?.into_value()
            });
            kinds.push(bind.kind.in_sql()?);
        }
        let request =
            Request { sql: &sql, role: Role::Dynamic, names: &[], parameters: &parameters, declared: Some(&kinds) };
        let start = self.place();
        let running = async {
            // A place in this text is none in the client's.
            match self.prepare(request).await.map_err(|error| error.with_position(None))? {
                Statement::Query(query) => {
                    self.run(request, query, if returned.is_empty() { rows } else { 2 }).await.map(Some)
                }
                Statement::Schema(change) => Box::pin(self.change_schema(&change)).await.map(|()| None),
                Statement::Control(control) => self.control(&control).await.map(|()| None),
            }
        };
        let Some(mut answer) = running.await.map_err(|failure| self.in_sql(failure))? else { return Ok(None) };
        for ((mode, bind), value) in binds.into_iter().zip(std::mem::take(&mut answer.parameters)) {
            if *mode != Mode::In {
                self.assign(frame, bind, value.into()).await?;
            }
        }
        if !returned.is_empty() {
            let into =
                Destination { targets: returned.into_iter().map(|(_, bind)| bind.clone()).collect(), is_bulk: false };
            let Answer { ref query, affected, .. } = answer;
            let rest = Answer { query: query.clone(), affected, kept: answer.kept.take(), parameters: Vec::new() };
            let delivered = self.deliver(frame, rest, &into).await;
            self.undo_unless(delivered, start).await?;
        }
        Ok(Some(answer))
    }

    /// As in Oracle, each round is a statement of its own: one that fails is undone, and those before it stay.
    pub(super) async fn forall(&mut self, frame: &Arc<Frame>, forall: &Forall) -> Result<()> {
        let Forall { counter, indexes, saves_exceptions, command, into } = forall;
        let (mut range, listed) = match indexes {
            Indexes::Range(bounds) => (self.range(frame, bounds).await?, Datum::NULL),
            Indexes::Of { collection, .. } => (None, self.evaluate(frame, collection).await?),
        };
        let mut last = None;
        let mut next_index = || match indexes {
            Indexes::Range(_) => Ok(range.as_mut().and_then(Iterator::next).map(Datum::from)),
            Indexes::Of { shape, takes_keys, .. } => {
                let Some((key, element)) = Collection::within(&listed, shape)?.and_then(|it| it.after(last.as_ref()))
                else {
                    return Ok(None);
                };
                last = Some(key.clone());
                if *takes_keys { key.value().into() } else { element.clone() }.conform(&Kind::INTEGER).map(Some)
            }
        };
        let shapes = (Shape::of_counts(), Shape::of_exceptions());
        let (mut counts, mut exceptions) = (Collection::new(&self.database.pool), Collection::new(&self.database.pool));
        let (mut harvest, mut total, mut failures) = (into.as_ref().map(|into| Harvest::new(self, into)), 0, 0);
        let mut result = Ok(());
        for round in 1_i64.. {
            let Some(index) = next_index()? else { break };
            self.store(frame, counter, index.clone()).await?;
            let count = match self.command(frame, command, if into.is_some() { u64::MAX } else { 0 }).await {
                Ok(answer) => {
                    let count = answer.as_ref().map_or(0, Answer::count);
                    if let Some((harvest, answer)) = harvest.as_mut().zip(answer) {
                        harvest.take(answer).await?;
                    }
                    count
                }
                Err(failure) => {
                    let raised = self.raised(failure, false);
                    if !saves_exceptions || !self.can_handle(&raised) {
                        result = Err(Failure::Raised(raised));
                        break;
                    }
                    failures += 1;
                    exceptions.extend(
                        Datum::Record(vec![round.into(), i64::from(raised.code()).abs().into()]),
                        1,
                        &shapes.1,
                    )?;
                    0
                }
            };
            total += count;
            *counts.element(&Key::required(index, &shapes.0)?, &shapes.0)?.0 = count.cast_signed().into();
            self.take_turns().await;
        }
        let implicit = &mut self.session.routines.implicit;
        (implicit.rows, implicit.counts, implicit.exceptions) =
            (Some(total), Some(counts.into_datum()), Some(exceptions.into_datum()));
        if let Some(harvest) = harvest {
            harvest.deliver(self, frame).await?;
        }
        if failures > 0 && result.is_ok() {
            return Err(fault(BULK_ERRORS, format!("{failures} statements of FORALL failed")));
        }
        result
    }
}
