//! The parts of an expression that have to wait: subqueries, sequences and stored functions.

use unanim_proto::{Error, SqlState, Value};

use super::cursor::Rows;
use super::hash_table::HashTable;
use super::{Execution, Result};
use crate::catalog::Sequence;
use crate::expr::{Expr, Op, Register, SequenceCall};
use crate::plan::{Subquery, SubqueryKind};
use crate::value::{is_null, key, row};

/// What is kept of a subquery from one row to the next.
pub enum Remembered {
    /// Its last answer, which holds for as long as the outer values are these.
    Answer(Vec<u8>, Value),
    /// The rows of a subquery that reads no outer value, by their keys.
    Rows { all: HashTable, with_nulls: Vec<usize> },
}

impl Execution<'_> {
    pub(super) async fn answer(&mut self, part: &Expr, args: Vec<Value>) -> Result<Value> {
        match &part.op {
            Op::Subquery(subquery) => match &subquery.0.kind {
                SubqueryKind::Any { operands, test, is_equality } => {
                    self.any(&subquery.0, operands, args, test, *is_equality).await.map(Value::from)
                }
                _ => self.single(&subquery.0).await,
            },
            Op::Sequence(call, sequence) => self.draw(*call, sequence.as_ref().map(|it| &*it.0), &args).await,
            Op::Routine(call) => {
                let scanned = &self.query.scanned;
                let (mut environment, schema) = self.environment();
                environment.nesting.protect(scanned);
                environment.call_stored(schema, call, args).await
            }
            other => unreachable!("{other:?} does not halt"),
        }
    }

    async fn single(&mut self, subquery: &Subquery) -> Result<Value> {
        let outer = row::encode(subquery.outer.iter().map(|&register| &self.registers[register]));
        if let Some(Remembered::Answer(known, answer)) = self.remembered.get(&subquery.number)
            && *known == outer
            && (outer.is_empty() || !subquery.is_volatile)
        {
            return Ok(answer.clone());
        }
        let mut rows = Rows::open(&subquery.plan);
        let answer = match (rows.next(self).await?, subquery.results.first()) {
            (exists, None) => exists.into(),
            (false, Some(_)) => Value::Null,
            (true, Some(&result)) => self.registers[result].clone(),
        };
        if !subquery.results.is_empty() && rows.next(self).await? {
            return Err(
                Error::new(SqlState::CARDINALITY, "a subquery that stands for a value has more than one row").into()
            );
        }
        self.remembered.insert(subquery.number, Remembered::Answer(outer, answer.clone()));
        Ok(answer)
    }

    async fn any(
        &mut self,
        subquery: &Subquery,
        operands: &[Register],
        args: Vec<Value>,
        test: &Expr,
        is_equality: bool,
    ) -> Result<Option<bool>> {
        let key = Some(key::encode(&args)).filter(|_| is_equality && !args.iter().any(is_null));
        let is_null_alone = is_equality && key.is_none() && args.len() == 1;
        args.into_iter().zip(operands).for_each(|(value, &register)| self.registers[register] = value);
        let mut result = Some(false);
        if !subquery.outer.is_empty() {
            let mut rows = Rows::open(&subquery.plan);
            while result != Some(true) && rows.next(self).await? {
                result = or(result, self.test(test, &self.registers)?);
            }
            return Ok(result);
        }
        let (all, with_nulls) = match self.remembered.remove(&subquery.number) {
            Some(Remembered::Rows { all, with_nulls }) => (all, with_nulls),
            _ => self.read_set(subquery).await?,
        };
        // Without an equal row, only one with a NULL can make the answer other than false.
        let (mut suspects, mut everything) = (with_nulls.iter().copied(), 0..all.len());
        let candidates: &mut (dyn Iterator<Item = usize> + Send) =
            if key.is_some() { &mut suspects } else { &mut everything };
        if key.is_some_and(|key| all.find(&key).is_some()) {
            result = Some(true);
        }
        while result != Some(true)
            && !(is_null_alone && result.is_none())
            && let Some(entry) = candidates.next()
        {
            tokio::task::coop::consume_budget().await;
            self.restore(&subquery.results, all.value(entry))?;
            result = or(result, self.test(test, &self.registers)?);
        }
        self.remembered.insert(subquery.number, Remembered::Rows { all, with_nulls });
        Ok(result)
    }

    async fn read_set(&mut self, subquery: &Subquery) -> Result<(HashTable, Vec<usize>)> {
        let (mut all, mut with_nulls, mut rows) =
            (HashTable::new(&self.workspace), Vec::new(), Rows::open(&subquery.plan));
        while rows.next(self).await? {
            let key = self.key_of(&subquery.results);
            if all.find(&key).is_none() {
                with_nulls.extend(subquery.results.iter().any(|&it| is_null(&self.registers[it])).then(|| all.len()));
                all.add(&key, &self.save(&subquery.results), "the subquery of IN, ANY or ALL")?;
            }
        }
        Ok((all, with_nulls))
    }

    async fn draw(&mut self, call: SequenceCall, sequence: Option<&Sequence>, args: &[Value]) -> Result<Value> {
        let Some(sequence) = sequence.filter(|_| call != SequenceCall::Current) else {
            let undrawn =
                || Error::new(SqlState::WRONG_STATE, "no number has been drawn yet in this session or branch");
            return Ok(self.session.drawn(sequence.map(|it| it.id)).ok_or_else(undrawn)?.into());
        };
        let drawn = match (call, args) {
            (SequenceCall::Next, _) | (SequenceCall::Fill, [Value::Null | Value::Integer(0)]) => {
                sequence.next(self.engine).await?
            }
            (SequenceCall::Fill, &[Value::Integer(given)]) => {
                return sequence.skip(self.engine, given).await.map(|()| given.into());
            }
            (_, &[Value::Integer(value), Value::Boolean(false)]) => {
                return sequence.set(self.engine, value, false).await.map(|()| value.into());
            }
            (_, &[Value::Integer(value)] | &[Value::Integer(value), Value::Boolean(true)]) => {
                sequence.set(self.engine, value, true).await.map(|()| value)?
            }
            _ => return Ok(Value::Null),
        };
        self.session.note_drawn(sequence.id, drawn);
        Ok(drawn.into())
    }
}

fn or(so_far: Option<bool>, next: Option<bool>) -> Option<bool> {
    if next == Some(false) { so_far } else { next }
}
