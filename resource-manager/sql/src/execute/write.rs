//! INSERT, UPDATE, DELETE and MERGE: decides what each row of the input does to the table.

use unanim_engine::{KeyMode, Row};
use unanim_proto::{Error, SqlState, Value};

use super::cursor::Rows;
use super::hash_table::HashTable;
use super::output::{Output, Results};
use super::writer::{Change, Writer};
use super::{Execution, Result};
use crate::catalog::Table;
use crate::expr::Expr;
use crate::plan::{Action, Clause, Conflict, Effect, Repeats, Write};

const REMEMBERING: &str = "remembering the rows that the statement has changed";

/// A write under way.
struct Progress<'p> {
    write: &'p Write,
    writer: Writer<'p>,
    results: Results<'p>,
    /// The keys of the rows that it has changed, if it may meet one again.
    touched: Option<HashTable>,
    count: u64,
}

impl<'a> Execution<'a> {
    pub(super) async fn write(&mut self, write: &'a Write) -> Result<Output> {
        let touched = (write.repeats != Repeats::Allow).then(|| HashTable::new(&self.workspace));
        let (writer, results) = (Writer::new(self, &write.table, write.streams), Results::new(&write.returning));
        let mut progress = Progress { write, writer, results, touched, count: 0 };
        progress.writer.target = self.target(&write.table, || write.assigned());
        if let Some(target) = progress.writer.target {
            for event in write.events().collect::<Vec<_>>() {
                Box::pin(self.before_statement(target, event)).await?;
            }
        }
        let (limit, mut input) = (self.count(&write.limit, SqlState::INVALID_LIMIT).await?, Rows::open(&write.input));
        let watch = (self.query.has_routines && write.target.is_some()).then(|| self.watch(&write.table));
        while limit.is_none_or(|limit| progress.count < limit) && input.next(self).await? {
            let old = match (&write.target, &watch) {
                (None, _) => None,
                (Some(target), None) => self.claim(target).await?,
                (Some(target), Some(watch)) => match self.found(&target.sources[0]) {
                    // One that has been changed already may be gone, or match no longer. It is a repeat all the same.
                    Some(row) if write.is_stepwise && progress.has_touched(&row) => Some(row),
                    // A routine has moved it, and what has its key now may be another.
                    Some(row) if watch.follow(row.key.clone()).is_none_or(|key| key != row.key) => continue,
                    _ => Box::pin(self.claim(target)).await?,
                },
            };
            let Some(clause) = self.choose(&write.clauses, old.is_some()).await? else { continue };
            if !progress.admit(old.as_ref())? {
                continue;
            }
            let new = self.new_row(&write.table, &clause.effect, old.as_ref()).await?;
            let new = progress.writer.before_row(self, old.as_ref(), new).await?;
            match (&write.conflict, new) {
                (Some(conflict), Some(new)) => Box::pin(progress.upsert(self, conflict, new)).await?,
                (_, new) => progress.change(self, old, new).await?,
            }
        }
        drop((input, watch));
        progress.writer.complete(self).await?;
        self.check_foreign_keys().await?;
        self.after_statement().await?;
        Ok(Output { affected: Some(progress.count), ..progress.results.finish() })
    }

    /// For ALTER TABLE, where the rows stay as they are: checks each against the new definition, and enters it in the
    /// indexes that `old` lacks. The query is a `Binder::conversion`.
    pub async fn revise(mut self, old: &Table) -> Result<()> {
        let Action::Write(write) = &self.query.action else { unreachable!("a conversion is a write") };
        let crate::plan::Node::Scan(access) = &write.input.node else { unreachable!("of one table") };
        let (table, mut input) = (&*write.table, Rows::open(&write.input));
        let mut writer = Writer::new(&self, table, true).revising(old);
        while input.next(&mut self).await? {
            let (row, new) = (self.found(&access.source), self.new_row(table, &write.clauses[0].effect, None).await?);
            let change = writer.prepare(&self, row, new.as_deref())?;
            writer.add(&mut self, Change { old: None, ..change }).await?;
        }
        writer.complete(&mut self).await?;
        self.check_foreign_keys().await
    }

    /// The first clause that applies, unless it does nothing.
    async fn choose<'p>(&mut self, clauses: &'p [Clause], matched: bool) -> Result<Option<&'p Clause>> {
        for clause in clauses {
            if clause.matched == matched && self.passes(clause.condition.as_slice()).await? {
                return Ok(Some(clause).filter(|it| !matches!(it.effect, Effect::Nothing)));
            }
        }
        Ok(None)
    }

    async fn new_row(&mut self, table: &Table, effect: &Effect, old: Option<&Row>) -> Result<Option<Vec<Value>>> {
        Ok(match (effect, old) {
            (Effect::Insert(values), _) => Some(self.values(values).await?),
            (Effect::Update(assignments), Some(old)) => {
                Some(self.assigned(table.decode(&old.value)?, assignments).await?)
            }
            _ => None,
        })
    }

    pub(super) async fn assigned(&mut self, mut row: Vec<Value>, assignments: &[(usize, Expr)]) -> Result<Vec<Value>> {
        let mut size = super::output::RowSize::default();
        for (position, value) in assignments {
            row[*position] = size.add(self.value(value).await?)?;
        }
        Ok(row)
    }

    /// Locks the keys that a new row would take, and returns the first row that has one.
    async fn obstacle(&mut self, table: &Table, conflict: &Conflict, new: &[Value]) -> Result<Option<Row>> {
        let limit = self.lock_timeout();
        for index in table.unique_indexes().filter(|index| conflict.arbiters.contains(&index.storage)) {
            let Some(key) = index.unique_key(new) else { continue };
            match self.transaction.lock_and_read(index.storage, key.into(), KeyMode::Exclusive, limit).await? {
                None => {}
                Some(row) if index.storage == table.primary.storage => return Ok(Some(row)),
                Some(entry) => {
                    return Ok(self
                        .transaction
                        .lock_and_read(table.primary.storage, entry.value, KeyMode::Exclusive, limit)
                        .await?);
                }
            }
        }
        Ok(None)
    }
}

impl Progress<'_> {
    fn has_touched(&self, row: &Row) -> bool {
        self.touched.as_ref().is_some_and(|touched| touched.find(&row.key).is_some())
    }

    /// Notes a row that is to be changed. Returns false if it has been already, and is to be passed over.
    fn admit(&mut self, old: Option<&Row>) -> Result<bool> {
        let Some((touched, old)) = self.touched.as_mut().zip(old) else { return Ok(true) };
        let is_new = touched.insert(&old.key, REMEMBERING)?;
        if !is_new && self.write.repeats == Repeats::Refuse {
            let message = format!("the statement would change a row of table {:?} twice", self.write.table.name);
            return Err(Error::new(SqlState::CARDINALITY, message).into());
        }
        Ok(is_new)
    }

    async fn change(&mut self, x: &mut Execution<'_>, old: Option<Row>, new: Option<Vec<Value>>) -> Result<()> {
        let Write { table, first, conflict, returning, .. } = self.write;
        let change = self.writer.prepare(x, old, new.as_deref())?;
        // The rows that it adds are there at once, and the next row may meet them.
        if let (Some(touched), Some((key, _)), Some(_)) = (&mut self.touched, &change.new, conflict) {
            touched.insert(key, REMEMBERING)?;
        }
        if !returning.is_empty() {
            let mut row = match (new, &change.old) {
                (None, Some((_, old))) => table.decode(old)?,
                (new, _) => new.unwrap_or_default(),
            };
            let registers = *first..first + row.len();
            x.registers[registers.clone()].swap_with_slice(&mut row);
            self.results.push(x).await?;
            x.registers[registers].swap_with_slice(&mut row);
        }
        self.count += 1;
        self.writer.add(x, change).await?;
        if self.write.is_stepwise { Box::pin(self.writer.complete(x)).await } else { Ok(()) }
    }

    async fn upsert(&mut self, x: &mut Execution<'_>, conflict: &Conflict, new: Vec<Value>) -> Result<()> {
        let Write { table, first, .. } = self.write;
        x.check_row(table, &new)?;
        match x.obstacle(table, conflict, &new).await? {
            None => self.change(x, None, Some(new)).await?,
            Some(old) => {
                table.decode_into(&old.value, &mut x.registers[*first..], |_| true)?;
                new.into_iter()
                    .zip(&mut x.registers[conflict.excluded..])
                    .for_each(|(value, register)| *register = value);
                let Some(clause) = x.choose(std::slice::from_ref(&conflict.clause), true).await? else { return Ok(()) };
                if !self.admit(Some(&old))? {
                    return Ok(());
                }
                let updated = x.new_row(table, &clause.effect, Some(&old)).await?;
                let updated = self.writer.before_row(x, Some(&old), updated).await?;
                self.change(x, Some(old), updated).await?;
                // MySQL's form may change the row again, so its children must have followed by then.
                if self.write.repeats == Repeats::Allow {
                    self.writer.complete(x).await?;
                    x.check_foreign_keys().await?;
                }
            }
        }
        self.writer.flush(x).await
    }
}
