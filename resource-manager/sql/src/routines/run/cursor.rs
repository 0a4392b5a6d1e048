//! Cursors. OPEN runs the whole query and keeps its rows, in memory or on disk, so they are those of that moment.

use std::sync::Arc;

use parking_lot::Mutex;
use unanim_engine::{OwnerId, Purpose, TableId};
use unanim_proto::{Error, SqlState, Value};

use super::frame::Frame;
use super::sql::Harvest;
use crate::catalog::Table;
use crate::execute::{FREE_BYTES, Failure, Grant, KeptRows, Result, Watch};
use crate::routines::datum::Datum;
use crate::routines::exception::{CURSOR_ALREADY_OPEN, FETCH_OUT_OF_SEQUENCE, INVALID_CURSOR, VALUE_ERROR, fault};
use crate::routines::tree::{Attribute, Destination, Expression, Opening};
use crate::statement::Environment;

type Handle = Arc<Mutex<Option<OpenCursor>>>;

pub struct OpenCursor {
    rows: KeptRows,
    /// For what its rows have taken without asking, since a session may have any number of cursors.
    _grant: Grant,
    fetched: u64,
    /// `None` before the first FETCH.
    found: Option<bool>,
    /// With FOR UPDATE, the transaction that holds its locks.
    owner: Option<OwnerId>,
    /// The storage of each table whose rows it has locked, and the keys of the row that it is at.
    locked: Vec<(TableId, Watch)>,
    keys: Vec<Value>,
}

/// Closes the cursor of a FOR loop, however that ends.
pub struct Closing(pub Handle);

impl Drop for Closing {
    fn drop(&mut self) {
        *self.0.lock() = None;
    }
}

fn closed() -> Failure {
    fault(INVALID_CURSOR, "the cursor is not open")
}

impl OpenCursor {
    fn check_owner(&self, transaction: OwnerId) -> Result<()> {
        if self.owner.is_some_and(|owner| owner != transaction) {
            return Err(fault(
                FETCH_OUT_OF_SEQUENCE,
                "the cursor is FOR UPDATE, and its locks belong to another transaction",
            ));
        }
        Ok(())
    }
}

impl Environment<'_> {
    async fn handle(&mut self, frame: &Arc<Frame>, cursor: &Expression) -> Result<Handle> {
        if let Datum::Cursor(handle) = self.evaluate(frame, cursor).await? { Ok(handle) } else { Err(closed()) }
    }

    pub(super) async fn open(&mut self, frame: &Arc<Frame>, cursor: &Expression, opening: &Opening) -> Result<Handle> {
        let handle = self.handle(frame, cursor).await?;
        let answer = match opening {
            Opening::For(command) => self.command(frame, command, u64::MAX).await?,
            Opening::Declared(..) if handle.lock().is_some() => {
                return Err(fault(CURSOR_ALREADY_OPEN, "the cursor is open already"));
            }
            Opening::Declared(home, declared, arguments) => {
                let arguments = self.arguments(frame, &declared.signature, arguments).await?;
                let home = self.frame_of(frame, *home).await?;
                let values = self.parameters(&home, &declared.signature, arguments).await?;
                let (first, query) =
                    declared.query.as_ref().or_else(|| home.unit.cursor_query(declared)).ok_or_else(|| {
                        Error::new(SqlState::UNDEFINED_OPERATOR, format!("{} has no body", home.unit.title))
                    })?;
                for (slot, mut value) in (*first..).zip(values) {
                    home.change((slot, &[]), value.size(), &self.database.pool, &mut |datum| {
                        std::mem::swap(datum, &mut value);
                        Ok(())
                    })?;
                }
                Some(self.run_static(&home, query, u64::MAX).await?)
            }
        };
        let result = answer.and_then(|it| Some((it.kept?, it.query))).filter(|(_, query)| !query.fields().is_empty());
        let (kept, query) =
            result.ok_or_else(|| Error::new(SqlState::INVALID_CURSOR, "a cursor can be opened only for a query"))?;
        let mut grant = Grant::with_allowance(&self.database.pool, 0);
        grant.grow(size_of::<OpenCursor>() + kept.bytes.min(FREE_BYTES), "a cursor")?;
        let locks = query.uses.iter().any(|it| matches!(it.purpose, Purpose::ForUpdate | Purpose::ForShare));
        let (owner, now) = (locks.then(|| self.transaction.id()), self.transaction.savepoint());
        let locked =
            query.locked.iter().map(|&it| (it, self.state.moves.watch(it, now, &self.database.pool))).collect();
        *handle.lock() = Some(OpenCursor {
            rows: kept.into_rows(),
            _grant: grant,
            fetched: 0,
            found: None,
            owner,
            locked,
            keys: Vec::new(),
        });
        Ok(handle)
    }

    pub(super) async fn next_row(&mut self, handle: &Handle) -> Result<Option<Vec<Value>>> {
        handle.lock().as_ref().ok_or_else(closed)?.check_owner(self.transaction.id())?;
        // It is out of its place while it waits for the disk.
        let mut cursor = handle.lock().take().ok_or_else(closed)?;
        let mut row = cursor.rows.next().await?;
        cursor.keys = row.as_mut().map(|row| row.split_off(row.len() - cursor.locked.len())).unwrap_or_default();
        (cursor.fetched, cursor.found) = (cursor.fetched + u64::from(row.is_some()), Some(row.is_some()));
        *handle.lock() = Some(cursor);
        Ok(row)
    }

    pub(super) async fn fetch(
        &mut self,
        frame: &Arc<Frame>,
        cursor: &Expression,
        into: &Destination,
        limit: Option<&Expression>,
    ) -> Result<()> {
        let handle = self.handle(frame, cursor).await?;
        if !into.is_bulk {
            let Some(row) = self.next_row(&handle).await? else { return Ok(()) };
            return self.assign_row(frame, into, row).await;
        }
        let limit = if let Some(limit) = limit { self.integer(frame, limit).await? } else { Some(i64::MAX) };
        let limit = limit.filter(|&it| it > 0).ok_or_else(|| fault(VALUE_ERROR, "LIMIT must be above zero"))?;
        let mut harvest = Harvest::new(self, into);
        for _ in 0..limit {
            let Some(row) = self.next_row(&handle).await? else { break };
            harvest.push(row)?;
        }
        harvest.deliver(self, frame).await
    }

    pub(super) async fn close(&mut self, frame: &Arc<Frame>, cursor: &Expression) -> Result<()> {
        self.handle(frame, cursor).await?.lock().take().map(drop).ok_or_else(closed)
    }

    pub(super) async fn attribute(
        &mut self,
        frame: &Arc<Frame>,
        cursor: Option<&Expression>,
        attribute: Attribute,
    ) -> Result<Value> {
        let (count, found) = match cursor {
            None if attribute == Attribute::IsOpen => return Ok(false.into()),
            None => (self.session.routines.implicit.rows, self.session.routines.implicit.rows.map(|rows| rows > 0)),
            Some(cursor) => match &*self.handle(frame, cursor).await?.lock() {
                open if attribute == Attribute::IsOpen => return Ok(open.is_some().into()),
                Some(open) => (Some(open.fetched), open.found),
                None => return Err(closed()),
            },
        };
        Ok(match attribute {
            Attribute::RowCount => count.map(u64::cast_signed).into(),
            _ => found.map(|found| found == (attribute == Attribute::Found)).into(),
        })
    }

    /// For `WHERE CURRENT OF`. It is NULL if the cursor has no such row any more.
    pub(super) fn current_key(&self, handle: &Handle, table: &Table) -> Result<Value> {
        let cursor = handle.lock();
        let cursor = cursor.as_ref().ok_or_else(closed)?;
        cursor.check_owner(self.transaction.id())?;
        let mut places = (0..cursor.locked.len()).filter(|&at| cursor.locked[at].0 == table.primary.storage);
        let (Some(at), None) = (places.next(), places.next()) else {
            let message = format!("WHERE CURRENT OF needs a cursor that names table {:?} once, FOR UPDATE", table.name);
            return Err(fault(INVALID_CURSOR, message));
        };
        match (cursor.keys.get(at), &cursor.locked[at].1) {
            (None, _) => Err(fault(INVALID_CURSOR, "the cursor is not at a row")),
            (_, watch) if watch.is_undone() => {
                Err(fault(FETCH_OUT_OF_SEQUENCE, "the transaction has gone back to before the cursor was opened"))
            }
            (Some(Value::Bytes(key)), watch) => Ok(watch.follow(key.clone().into()).map(Vec::from).into()),
            _ => Ok(Value::Null),
        }
    }
}
