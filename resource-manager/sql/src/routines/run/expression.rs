//! Evaluates expressions, and assigns to variables and their parts.

use std::sync::Arc;

use futures_util::future::{BoxFuture, Either, Ready, ready};
use unanim_proto::{Error, SqlState, Value};

use super::frame::Frame;
use crate::execute::{FREE_BYTES, Failure, Result};
use crate::expr::{Context, Expr, Halt, Op, Scope};
use crate::routines::collection::{Collection, Key};
use crate::routines::datum::{Datum, Selector};
use crate::routines::exception::meaning;
use crate::routines::kind::{Keys, Kind};
use crate::routines::tree::{Expression, Home, Mutation, Term};
use crate::statement::Environment;
use crate::value::cast::present;

/// Looks at a variable or its field where it lies. `None` unless it is at hand.
fn peek(frame: &Arc<Frame>, expression: &Expression, look: &mut dyn FnMut(&Datum) -> Datum) -> Option<Datum> {
    match &*expression.term {
        &Term::Variable { home: Home::Level(level), slot, .. } => Some(frame.at(level).read(slot, look)),
        Term::Field(record, at) => peek(frame, record, &mut |record| look(field(record, *at))),
        _ => None,
    }
}

fn field(record: &Datum, at: usize) -> &Datum {
    static NULL: Datum = Datum::NULL;
    if let Datum::Record(fields) = record { fields.get(at) } else { None }.unwrap_or(&NULL)
}

impl Environment<'_> {
    /// Most operands are plain variables, and need no future of their own.
    pub(super) fn evaluate<'s>(
        &'s mut self,
        frame: &'s Arc<Frame>,
        expression: &'s Expression,
    ) -> Either<Ready<Result<Datum>>, BoxFuture<'s, Result<Datum>>> {
        match peek(frame, expression, &mut Datum::clone) {
            Some(datum) => Either::Left(ready(Ok(datum))),
            None => Either::Right(Box::pin(self.term(frame, expression))),
        }
    }

    async fn term(&mut self, frame: &Arc<Frame>, expression: &Expression) -> Result<Datum> {
        Ok(match &*expression.term {
            Term::Computed(expr, operands) => self.compute(frame, expr, operands).await?.into(),
            Term::Query(sql) => Box::pin(self.query_value(frame, sql)).await?.conform(&expression.kind)?,
            &Term::Variable { home, slot, .. } => self.frame_of(frame, home).await?.get(slot),
            Term::Field(record, at) => field(&self.evaluate(frame, record).await?, *at).clone(),
            Term::Element(collection, shape, subscript) => {
                let key = Key::required(self.evaluate(frame, subscript).await?, shape)?;
                Collection::get(&self.evaluate(frame, collection).await?, &key, shape)?.clone()
            }
            Term::Inquire(collection, shape, inquiry, key) => {
                let key = if let Some(key) = key { Key::of(self.evaluate(frame, key).await?, shape)? } else { None };
                Collection::inquire(&self.evaluate(frame, collection).await?, *inquiry, key, shape)?.into()
            }
            Term::IsNull(collection) => {
                let can_be =
                    matches!(&collection.kind, Kind::Collection(shape) if matches!(shape.keys, Keys::Counted(_)));
                (can_be && matches!(self.evaluate(frame, collection).await?, Datum::Collection(None))).into()
            }
            Term::Construct(shape, elements) => {
                let mut collection = Collection::new(&self.database.pool);
                for element in elements {
                    collection.extend(self.evaluate(frame, element).await?.conform(&shape.element)?, 1, shape)?;
                }
                collection.into_datum()
            }
            Term::Call(call) => Box::pin(self.call(frame, call)).await?,
            Term::Attribute(cursor, attribute) => self.attribute(frame, cursor.as_ref(), *attribute).await?.into(),
            Term::BulkRowCount => self.session.routines.implicit.counts.clone().unwrap_or(Datum::Collection(None)),
            Term::BulkExceptions => {
                self.session.routines.implicit.exceptions.clone().unwrap_or(Datum::Collection(None))
            }
            Term::SqlCode => self.nesting.handling.as_ref().map_or(0, |it| it.code()).into(),
            Term::SqlErrm(code) => {
                let code = if let Some(code) = code { self.integer(frame, code).await? } else { None };
                match (
                    self.nesting.handling.as_ref().filter(|it| code.is_none_or(|code| code == i64::from(it.code()))),
                    code,
                ) {
                    (Some(handled), _) => handled.error.message().into(),
                    (None, None | Some(0)) => "no error".into(),
                    (None, Some(code)) => meaning(code.try_into().unwrap_or(i32::MIN)).into(),
                }
            }
            Term::Firing(event, column) => {
                let column = if let Some(column) = column {
                    Some(self.text(frame, column).await?.unwrap_or_default())
                } else {
                    None
                };
                let is_set = |columns: &[String]| {
                    column.is_none_or(|name| columns.iter().any(|it| it.eq_ignore_ascii_case(&name)))
                };
                self.nesting.firing.as_deref().is_some_and(|(fired, columns)| fired == event && is_set(columns)).into()
            }
        })
    }

    async fn compute(&mut self, frame: &Arc<Frame>, expr: &Expr, operands: &[Expression]) -> Result<Value> {
        let at_hand = |it| peek(frame, it, &mut Datum::clone).map_or(Value::Null, Datum::into_value);
        let (parameters, mut answers) = (operands.iter().map(at_hand).collect::<Vec<_>>(), Vec::new());
        let (host, transaction_time) = (self.database.engine().host(), self.transaction.wall_time());
        let context = &Context { parameters: &parameters, transaction_time, statement_time: host.wall_time(), host };
        loop {
            let (part, index) = match (Scope { registers: &[], context, answers: &answers }).eval(expr) {
                Ok(value) => return Ok(value.into_owned()),
                Err(Halt::Failed(error)) => return Err(Failure::Sql(*error)),
                Err(Halt::Needs(part @ &Expr { op: Op::Operand(index), .. }, _)) => (part, index),
                Err(Halt::Needs(..)) => return Err(crate::unsupported("a query or a sequence in this place").into()),
            };
            answers.push((part, self.evaluate(frame, &operands[index]).await?.into_value()));
            // Each answer has the expression evaluated again.
            self.take_turns().await;
        }
    }

    pub(super) async fn integer(&mut self, frame: &Arc<Frame>, expression: &Expression) -> Result<Option<i64>> {
        let value = self.evaluate(frame, expression).await?.conform(&Kind::INTEGER)?.into_value();
        Ok(if let Value::Integer(integer) = value { Some(integer) } else { None })
    }

    pub(super) async fn text(&mut self, frame: &Arc<Frame>, expression: &Expression) -> Result<Option<String>> {
        let value = self.evaluate(frame, expression).await?.conform(&Kind::TEXT)?.into_value();
        let value = expression.kind.scalar().into_iter().fold(value, present);
        Ok(if let Value::Text(text) = value { Some(text) } else { None })
    }

    pub(super) async fn assign(&mut self, frame: &Arc<Frame>, target: &Expression, value: Datum) -> Result<()> {
        self.store(frame, target, value.conform(&target.kind)?).await
    }

    /// For a value that is known to suit.
    pub(super) async fn store(&mut self, frame: &Arc<Frame>, target: &Expression, mut value: Datum) -> Result<()> {
        let growth = value.size();
        self.change(frame, target, growth, &mut |datum| {
            std::mem::swap(datum, &mut value);
            Ok(())
        })
        .await
    }

    /// With a NULL among its arguments it does nothing.
    pub(super) async fn mutate(
        &mut self,
        frame: &Arc<Frame>,
        target: &Expression,
        mutation: Mutation,
        args: &[Expression],
    ) -> Result<()> {
        let (Kind::Collection(shape), mut keys) = (&target.kind, Vec::new()) else { return Ok(()) };
        for arg in args {
            let Some(key) = Key::of(self.evaluate(frame, arg).await?, shape)? else { return Ok(()) };
            keys.push(key);
        }
        let (pool, growth) = (&self.database.pool, if mutation == Mutation::Extend { FREE_BYTES } else { 0 });
        self.change(frame, target, growth, &mut |datum| match datum {
            Datum::Collection(collection) => {
                Collection::unshared(collection, shape, pool)?.mutate(mutation, &keys, shape)
            }
            _ => Ok(()),
        })
        .await
    }

    async fn change(
        &mut self,
        frame: &Arc<Frame>,
        mut target: &Expression,
        growth: usize,
        change: &mut (dyn FnMut(&mut Datum) -> Result<()> + Send),
    ) -> Result<()> {
        let mut path = Vec::new();
        loop {
            target = match &*target.term {
                &Term::Variable { home, slot, .. } => {
                    path.reverse();
                    return self.frame_of(frame, home).await?.change(
                        (slot, &path),
                        growth,
                        &self.database.pool,
                        change,
                    );
                }
                Term::Field(record, at) => {
                    path.push(Selector::Field(*at));
                    record
                }
                Term::Element(collection, shape, subscript) => {
                    path.push(Selector::Element(Key::required(self.evaluate(frame, subscript).await?, shape)?, shape));
                    collection
                }
                _ => return Err(Error::new(SqlState::SYNTAX, "only a variable can be assigned").into()),
            };
        }
    }
}
