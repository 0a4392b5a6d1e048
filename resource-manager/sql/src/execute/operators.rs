//! The small operators. [`Operator`] says what each does.

use std::sync::Arc;

use async_trait::async_trait;
use unanim_proto::{Error, SqlState, Value};

use super::aggregate::Aggregate;
use super::cursor::{Cursor, Replay, Rows};
use super::hash_table::HashTable;
use super::output::RowSize;
use super::sort::Sort;
use super::spool::Spool;
use super::{Execution, Result};
use crate::expr::{Expr, Register};
use crate::plan::{Locking, Operator, Paging, Plan, WaitClause};

pub fn start<'p>(operator: &'p Operator, inputs: &'p [Arc<Plan>]) -> Box<dyn Cursor + 'p> {
    let input = || Rows::open(&inputs[0]);
    match operator {
        Operator::Values(registers, rows) => Box::new(Values { registers, rows }),
        Operator::Series(register, bounds) => Box::new(Series { register: *register, bounds, state: None }),
        Operator::Project(computed) => Box::new(Project { input: input(), computed }),
        Operator::Aggregate(grouping) => Box::new(Aggregate::new(grouping, input())),
        Operator::Sort { keys, page, prunes } => Box::new(Sort::new(input(), keys, prunes.then_some(page))),
        Operator::Unique(keys) => Box::new(Unique { input: input(), keys, last: None }),
        Operator::Lock(locking) => Box::new(Lock { input: input(), locking, claimed: None }),
        Operator::Limit(page) => Box::new(Limit { input: input(), page, left: None }),
        Operator::Repeat(count) => Box::new(Repeat { input: input(), count, left: 0 }),
        Operator::Materialize => Box::new(Materialize { input: input(), is_read: false }),
        Operator::Append(registers, from) => Box::new(Append { registers, from, inputs, current: input() }),
        Operator::Recursion { registers, inputs: [from_start, from_step], distinct } => {
            let (current, step) = ((input(), &from_start[..]), (&*inputs[1], &from_step[..]));
            Box::new(Recursion { registers, current, step, distinct: *distinct, round: None, seen: None })
        }
        Operator::LastRound(recursion, registers) => {
            Box::new(LastRound { recursion: *recursion, registers, replay: None })
        }
    }
}

fn copy(x: &mut Execution<'_>, from: &[Register], to: &[Register]) {
    from.iter().zip(to).for_each(|(&from, &to)| x.registers[to] = x.registers[from].clone());
}

struct Values<'p> {
    registers: &'p [Register],
    rows: &'p [Vec<Expr>],
}

#[async_trait]
impl Cursor for Values<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let Some(row) = self.rows.split_off_first() else { return Ok(false) };
        x.values(row)
            .await?
            .into_iter()
            .zip(self.registers)
            .for_each(|(value, &register)| x.registers[register] = value);
        Ok(true)
    }
}

struct Series<'p> {
    register: Register,
    bounds: &'p [Expr; 3],
    state: Option<[i128; 3]>,
}

#[async_trait]
impl Cursor for Series<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let [next, last, step] = match self.state {
            Some(state) => state,
            None => match x.values(self.bounds).await?[..] {
                [_, _, Value::Integer(0)] => {
                    return Err(Error::new(SqlState::INVALID_ARGUMENT, "a step cannot be zero").into());
                }
                [Value::Integer(first), Value::Integer(last), Value::Integer(step)] => {
                    [first, last, step].map(i128::from)
                }
                _ => return Ok(false),
            },
        };
        (self.state, x.registers[self.register]) = (Some([next + step, last, step]), Value::Integer(next as i64));
        Ok((last - next) * step.signum() >= 0)
    }
}

struct Project<'p> {
    input: Rows<'p>,
    computed: &'p [(Register, Expr)],
}

#[async_trait]
impl Cursor for Project<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        if !self.input.next(x).await? {
            return Ok(false);
        }
        let mut size = RowSize::default();
        for (register, expr) in self.computed.iter().filter(|(register, _)| x.query.registers[*register].is_read) {
            x.registers[*register] = size.add(x.value(expr).await?)?;
        }
        Ok(true)
    }
}

struct Unique<'p> {
    input: Rows<'p>,
    keys: &'p [Register],
    last: Option<Vec<u8>>,
}

#[async_trait]
impl Cursor for Unique<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        while self.input.next(x).await? {
            if self.last.replace(x.key_of(self.keys)) != self.last {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

struct Lock<'p> {
    input: Rows<'p>,
    locking: &'p Locking,
    claimed: Option<HashTable>,
}

#[async_trait]
impl Cursor for Lock<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        while self.input.next(x).await? {
            let Some(row) = x.claim(self.locking).await? else { continue };
            // SKIP LOCKED reads no one snapshot, so a row that somebody moves within an index can come up again.
            let may_repeat = self.locking.is_of_one_table && self.locking.sources[0].wait == WaitClause::SkipLocked;
            if !may_repeat
                || self.claimed.get_or_insert_with(|| HashTable::new(&x.workspace)).insert(&row.key, "SKIP LOCKED")?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

struct Limit<'p> {
    input: Rows<'p>,
    page: &'p Paging,
    left: Option<u64>,
}

#[async_trait]
impl Cursor for Limit<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let (left, skip) = match self.left {
            Some(left) => (left, 0),
            None => (
                x.count(&self.page.limit, SqlState::INVALID_LIMIT).await?.unwrap_or(u64::MAX),
                x.count(&self.page.offset, SqlState::INVALID_OFFSET).await?.unwrap_or(0),
            ),
        };
        self.left = Some(left.saturating_sub(1));
        for _ in 0..=skip {
            if left == 0 || !self.input.next(x).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

struct Repeat<'p> {
    input: Rows<'p>,
    count: &'p Expr,
    left: i64,
}

#[async_trait]
impl Cursor for Repeat<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        while self.left <= 0 {
            if !self.input.next(x).await? {
                return Ok(false);
            }
            self.left = if let Value::Integer(count) = x.value(self.count).await? { count } else { 0 };
        }
        self.left -= 1;
        Ok(true)
    }
}

struct Materialize<'p> {
    input: Rows<'p>,
    is_read: bool,
}

#[async_trait]
impl Cursor for Materialize<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        if !std::mem::replace(&mut self.is_read, true) {
            self.input = Rows::replay(self.input.plan, self.input.spool(x).await?);
        }
        self.input.next(x).await
    }
}

struct Append<'p> {
    registers: &'p [Register],
    /// These two start with the current input's.
    from: &'p [Vec<Register>],
    inputs: &'p [Arc<Plan>],
    current: Rows<'p>,
}

#[async_trait]
impl Cursor for Append<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        while !self.current.next(x).await? {
            (self.from, self.inputs) = (&self.from[1..], &self.inputs[1..]);
            let Some(next) = self.inputs.first() else { return Ok(false) };
            self.current = Rows::open(next);
        }
        copy(x, &self.from[0], self.registers);
        Ok(true)
    }
}

struct Recursion<'p> {
    registers: &'p [Register],
    /// Each with the registers that its rows come in.
    current: (Rows<'p>, &'p [Register]),
    step: (&'p Plan, &'p [Register]),
    distinct: bool,
    /// The rows of this round, if there have been any.
    round: Option<Spool>,
    seen: Option<HashTable>,
}

#[async_trait]
impl Cursor for Recursion<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        loop {
            if !self.current.0.next(x).await? {
                let Some(round) = self.round.take() else { return Ok(false) };
                x.rounds.insert(self.registers[0], round);
                self.current = (Rows::open(self.step.0), self.step.1);
                continue;
            }
            copy(x, self.current.1, self.registers);
            let seen = self.distinct.then(|| self.seen.get_or_insert_with(|| HashTable::new(&x.workspace)));
            if seen.map_or(Ok(true), |seen| seen.insert(&x.key_of(self.registers), "a recursive UNION"))? {
                self.round.get_or_insert_with(|| Spool::new(&x.workspace)).push(&x.save(self.registers)).await?;
                return Ok(true);
            }
        }
    }
}

struct LastRound<'p> {
    recursion: Register,
    registers: &'p [Register],
    replay: Option<Replay<'p>>,
}

#[async_trait]
impl Cursor for LastRound<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let (round, registers) = (&x.rounds[&self.recursion], self.registers);
        self.replay.get_or_insert_with(|| Replay { reader: round.read(), registers }).next(x).await
    }
}
