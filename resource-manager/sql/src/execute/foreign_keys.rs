//! Enforces foreign keys, once a statement has made its own changes.
//!
//! Whoever gives a row a parent takes a shared lock on the parent key's guard, and whoever takes that key away an
//! exclusive one. Each then looks at the newest committed rows, never at a snapshot. So no isolation level, and no
//! prepared branch, can leave an orphan.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use unanim_engine::{KeyMode, KeyRange, Keys, Purpose, Row, Scan, TableId, Wait};
use unanim_proto::{Error, SqlState, Value};

use super::hash_table::HashTable;
use super::spool::{Reader, Spool};
use super::writer::{Change, Writer, vanished_key};
use super::{Execution, Failure, Result, unreadable_spill};
use crate::catalog::{Event, ForeignKey, Index, OnChange, Table};
use crate::routines::{CHILD_FOUND, Exception, Raised};
use crate::value::cast::cast;
use crate::value::{is_null, key, literals};

/// How many keys are dealt with together. A child table with no index on its key is read once for each such batch.
const BATCH_KEYS: usize = 10_000;
const BATCH_BYTES: usize = 2 << 20;

/// The changes that bear on a foreign key.
pub struct Unchecked {
    all: Spool,
    /// Those whose cascades have not run yet.
    fresh: Option<Spool>,
    /// The cells that those changes have set. They hold new keys, so a cascade must not take them for old ones.
    set: HashTable,
}

/// A foreign key with its two tables.
#[derive(Clone, Copy)]
struct Link<'a> {
    key: &'a ForeignKey,
    child: &'a Table,
    parent: &'a Table,
    index: &'a Index,
}

/// Keys that have gone from a parent, each with its values and with those that replace them, if any do.
type Vanished = BTreeMap<Vec<u8>, (Vec<Value>, Option<Vec<Value>>)>;

fn pick(row: &[Value], positions: &[usize]) -> Vec<Value> {
    positions.iter().map(|&position| row[position].clone()).collect()
}

/// The parent key that a change must hold in place. One with a NULL refers to nothing.
///
/// That goes also for a row that keeps its parent and only moves, since a search for it could miss it meanwhile.
pub fn new_reference(table: &Table, key: &ForeignKey, [old, new]: &[Option<Vec<Value>>; 2]) -> Option<Vec<Value>> {
    let new = new.as_ref()?;
    let stays = old.as_ref().is_some_and(|old| table.placing(key).into_iter().all(|at| old[at] == new[at]));
    Some(pick(new, &key.columns)).filter(|values| !stays && !values.iter().any(is_null))
}

/// Names one column of one row.
fn cell(table: &Table, key: &[u8], position: usize) -> Vec<u8> {
    [&table.id.to_le_bytes(), &position.to_le_bytes(), key].concat()
}

/// The next change to this table.
async fn next_change(changes: &mut Reader, table: TableId) -> Result<Option<Change>> {
    while let Some(record) = changes.next().await? {
        let (id, change) = record.split_first_chunk().ok_or_else(unreadable_spill)?;
        if u64::from_le_bytes(*id) == table {
            return Change::decode(change).map(Some);
        }
    }
    Ok(None)
}

impl Link<'_> {
    fn action(&self, replacement: &Option<Vec<Value>>) -> OnChange {
        if replacement.is_some() { self.key.on_update } else { self.key.on_delete }
    }

    /// The next batch of keys whose action writes, or else whose action is to refuse.
    async fn vanished(&self, changes: &mut Reader, writes: bool) -> Result<Vanished> {
        let (mut vanished, mut bytes) = (Vanished::new(), 0);
        while vanished.len() < BATCH_KEYS
            && bytes < BATCH_BYTES
            && let Some(change) = next_change(changes, self.parent.id).await?
        {
            let rows = change.rows(self.parent)?;
            if let (Some(_), [Some(old), new]) = (vanished_key(self.index, &rows), &rows) {
                let (old, new) =
                    (pick(old, &self.key.parent_columns), new.as_ref().map(|it| pick(it, &self.key.parent_columns)));
                if self.action(&new).writes() == writes {
                    let key = key::encode(&old);
                    bytes += key.len();
                    vanished.insert(key, (old, new));
                }
            }
        }
        Ok(vanished)
    }

    fn reference(&self, row: &Row) -> Result<Vec<u8>> {
        Ok(key::encode(&pick(&self.child.decode(&row.value)?, &self.key.columns)))
    }

    /// A handler can tell this side of the key from the other, though the SQLSTATE is the same.
    fn still_referred(&self, values: &[Value]) -> Failure {
        Failure::Raised(Raised::new(
            self.violation(values, "is still referred to by"),
            Exception::Numbered(CHILD_FOUND),
        ))
    }

    fn violation(&self, values: &[Value], problem: &str) -> Error {
        let Self { key, child, parent, .. } = self;
        let (columns, values) = (parent.column_list(key.parent_columns.iter().copied()), literals(values));
        let message = format!(
            "the key ({columns}) = {values} of table {:?} {problem} table {:?} (foreign key {:?})",
            parent.name, child.name, key.name
        );
        Error::new(SqlState::FOREIGN_KEY_VIOLATION, message)
    }
}

/// The rows of a child table that refer to any of some keys, unlocked.
struct Children<'a> {
    link: Link<'a>,
    index: &'a Index,
    ranges: Vec<Keys>,
    scan: Option<Scan>,
}

impl<'a> Children<'a> {
    fn new(link: Link<'a>, vanished: &Vanished) -> Self {
        let Some(index) = link.child.finder(link.key) else {
            return Self { link, index: &link.child.primary, ranges: vec![Keys::ALL], scan: None };
        };
        let order: Vec<_> =
            index.positions().filter_map(|it| link.key.columns.iter().position(|&own| own == it)).collect();
        let range = |(old, _): &(Vec<Value>, _)| {
            let start = index.prefix(order.iter().map(|&at| &old[at]));
            Keys::Range(KeyRange { end: Some(key::after(&start)), start: start.into() })
        };
        Self { link, index, ranges: vanished.values().map(range).collect(), scan: None }
    }

    async fn next(&mut self, x: &mut Execution<'_>, vanished: &Vanished) -> Result<Option<Row>> {
        let rows = self.link.child.primary.storage;
        loop {
            let entry = if let Some(scan) = &mut self.scan { x.transaction.next(scan).await? } else { None };
            let row = match entry {
                Some(entry) if self.index.storage != rows => x.newest(rows, entry.value).await?,
                Some(row) => Some(row),
                None => {
                    let Some(keys) = self.ranges.pop() else { return Ok(None) };
                    self.scan = Some(x.transaction.scan_newest(self.index.storage, keys, x.lock_timeout()));
                    continue;
                }
            };
            if let Some(row) = row
                && vanished.contains_key(&self.link.reference(&row)?)
            {
                return Ok(Some(row));
            }
        }
    }
}

impl<'a> Execution<'a> {
    /// Those of all tables that the statement has locked.
    pub(super) fn foreign_keys(&self) -> Vec<(&'a Table, &'a ForeignKey)> {
        let mut tables: Vec<_> = self.query.tables().filter(|table| !table.foreign_keys.is_empty()).collect();
        tables.sort_by_key(|table| table.id);
        tables.dedup_by_key(|table| table.id);
        tables.into_iter().flat_map(|table| table.foreign_keys.iter().map(move |key| (&**table, key))).collect()
    }

    pub(super) async fn check_later(
        &mut self,
        table: &Table,
        change: &Change,
        [old, new]: &[Option<Vec<Value>>; 2],
    ) -> Result<()> {
        let mut record = table.id.to_le_bytes().to_vec();
        change.encode(&mut record);
        let unchecked = self.unchecked.get_or_insert_with(|| Unchecked {
            all: Spool::new(&self.workspace),
            fresh: None,
            set: HashTable::new(&self.workspace),
        });
        unchecked.all.push(&record).await?;
        // Only where the parent is written too can a cascade come to this row.
        let is_written = |id| self.query.uses.iter().any(|it| it.relation.id() == id && it.purpose == Purpose::Write);
        let followed = table.foreign_keys.iter().filter(|key| key.on_update.writes() && is_written(key.parent));
        if let (Some((key, _)), Some(new)) = (&change.new, new) {
            for &at in
                followed.flat_map(|key| &key.columns).filter(|&&at| old.as_ref().is_none_or(|old| old[at] != new[at]))
            {
                unchecked.set.insert(&cell(table, key, at), "following changed keys")?;
            }
        }
        if change.old.is_some() {
            unchecked.fresh.get_or_insert_with(|| Spool::new(&self.workspace)).push(&record).await?;
        }
        Ok(())
    }

    fn links(&self) -> Vec<Link<'a>> {
        // A key whose parent the statement has not locked is one that it cannot have changed.
        let link = |(child, key): (&'a Table, &'a ForeignKey)| {
            let parent = self.query.tables().find(|table| table.id == key.parent)?;
            Some(Link { key, child, parent, index: parent.referred_index(key)? })
        };
        self.foreign_keys().into_iter().filter_map(link).collect()
    }

    pub(super) async fn run_cascades(&mut self) -> Result<()> {
        while let Some(changes) = self.unchecked.as_mut().and_then(|unchecked| unchecked.fresh.take()) {
            for link in self.links() {
                if link.key.on_delete.writes() || link.key.on_update.writes() {
                    self.cascade(link, changes.read()).await?;
                }
            }
        }
        // A key that goes from now on was there when these were set, and a trigger may set them again.
        if let Some(unchecked) = self.unchecked.as_mut().filter(|it| it.set.len() > 0) {
            unchecked.set = HashTable::new(&self.workspace);
        }
        Ok(())
    }

    /// It comes after the cascades and the triggers of the rows, which may have mended what it would refuse.
    pub(super) async fn check_foreign_keys(&mut self) -> Result<()> {
        let Some(Unchecked { all, .. }) = self.unchecked.take() else { return Ok(()) };
        for link in self.links() {
            Box::pin(self.require_no_children(link, all.read())).await?;
            Box::pin(self.require_parents(link, all.read())).await?;
        }
        Ok(())
    }

    /// All children are found before any is changed, since one key may have been replaced by another that went too.
    async fn cascade(&mut self, link: Link<'a>, mut changes: Reader) -> Result<()> {
        let (mut writer, wait) = (Writer::new(self, link.child, false), Wait::For(self.lock_timeout()));
        writer.target = self.target(link.child, || link.key.columns.clone());
        let watch = writer.target.map(|_| self.watch(link.child));
        loop {
            let vanished = link.vanished(&mut changes, true).await?;
            if vanished.is_empty() {
                break;
            }
            let mut children = Children::new(link, &vanished);
            while let Some(found) = children.next(self, &vanished).await? {
                // Before the row is read, since such a trigger may change it.
                if let Some(target) = writer.target
                    && let Some((_, replacement)) = vanished.get(&link.reference(&found)?)
                {
                    let deletes = replacement.is_none() && link.key.on_delete == OnChange::Cascade;
                    self.before_statement(target, if deletes { Event::Delete } else { Event::Update }).await?;
                }
                let Some(row) = self.claim_row(found, Purpose::Write, wait).await? else { continue };
                let Some((old, replacement)) = vanished.get(&link.reference(&row)?) else { continue };
                let is_set = |at| {
                    self.unchecked.as_ref().is_some_and(|it| it.set.find(&cell(link.child, &row.key, at)).is_some())
                };
                let changed = |new: &Vec<_>| {
                    link.key.columns.iter().zip(old.iter().zip(new)).any(|(&at, (old, new))| old != new && is_set(at))
                };
                if replacement.as_ref().is_some_and(changed) {
                    continue;
                }
                let mut values = link.child.decode(&row.value)?;
                let cascades = link.action(replacement) == OnChange::Cascade;
                for (at, &position) in link.key.columns.iter().enumerate() {
                    let value = replacement.as_ref().filter(|_| cascades).map_or(Value::Null, |new| new[at].clone());
                    values[position] = cast(value, link.child.columns[position].kind, false)?;
                }
                let new = (replacement.is_some() || !cascades).then_some(values);
                let new = writer.before_row(self, Some(&row), new).await?;
                // A trigger has put the old key back, so no later check would see a change.
                if writer.target.is_some()
                    && new.as_ref().is_some_and(|new| key::encode(&pick(new, &link.key.columns)) == key::encode(old))
                {
                    return Err(link.still_referred(old));
                }
                let change = writer.prepare(self, Some(row), new.as_deref())?;
                writer.add(self, change).await?;
            }
        }
        // The search may have missed such a row, whose old parent's key may be another's by now.
        if watch.is_some_and(|watch| watch.has_seen_any()) {
            let message =
                format!("a trigger has changed a primary key of table {:?} during a cascade", link.child.name);
            return Err(Error::new(SqlState::CHANGED_BY_TRIGGER, message).into());
        }
        writer.flush(self).await
    }

    async fn require_no_children(&mut self, link: Link<'a>, mut changes: Reader) -> Result<()> {
        loop {
            let mut vanished = link.vanished(&mut changes, false).await?;
            if vanished.is_empty() {
                return Ok(());
            }
            // NO ACTION is content if another row has taken the key over.
            for (key, (old, replacement)) in vanished.clone() {
                if link.action(&replacement) == OnChange::NoAction
                    && self.newest(link.index.storage, link.index.prefix(&old).into()).await?.is_some()
                {
                    vanished.remove(&key);
                }
            }
            let mut children = Children::new(link, &vanished);
            while let Some(found) = children.next(self, &vanished).await? {
                if let Some(row) = self.settled(found.table, found.key).await?
                    && let Some((values, _)) = vanished.get(&link.reference(&row)?)
                {
                    return Err(link.still_referred(values));
                }
            }
        }
    }

    async fn require_parents(&mut self, link: Link<'a>, mut changes: Reader) -> Result<()> {
        let (mut known, limit) = (BTreeSet::new(), self.lock_timeout());
        while let Some(change) = next_change(&mut changes, link.child.id).await? {
            let (Some(values), Some((child_key, _))) =
                (new_reference(link.child, link.key, &change.rows(link.child)?), change.new)
            else {
                continue;
            };
            let key = Bytes::from(link.index.prefix(&values));
            if known.len() * key.len() > BATCH_BYTES / 8 {
                known.clear();
            }
            if !known.insert(key.clone()) {
                continue;
            }
            self.transaction.lock_key(link.index.guard, key.clone(), KeyMode::Shared, limit).await?;
            let storage = link.index.storage;
            if self.newest(storage, key.clone()).await?.is_none() && self.settled(storage, key.clone()).await?.is_none()
            {
                // A cascade may have changed the row since.
                match self.newest(link.child.primary.storage, child_key).await? {
                    Some(row) if link.reference(&row)? == key::encode(&values) => {
                        return Err(link.violation(&values, "does not exist, for a row of").into());
                    }
                    _ => known.remove(&key),
                };
            }
        }
        Ok(())
    }

    async fn newest(&mut self, storage: TableId, key: Bytes) -> Result<Option<Row>> {
        let mut scan = self.transaction.scan_newest(storage, Keys::One(key), self.lock_timeout());
        Ok(self.transaction.next(&mut scan).await?)
    }

    /// The same, once whoever is changing it has finished.
    async fn settled(&mut self, storage: TableId, key: Bytes) -> Result<Option<Row>> {
        self.transaction.lock_key(storage, key.clone(), KeyMode::Shared, self.invocation.patience.lock_timeout).await?;
        self.newest(storage, key).await
    }
}
