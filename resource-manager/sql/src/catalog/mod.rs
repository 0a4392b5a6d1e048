//! The tables, views, sequences and routines that exist.
//!
//! The engine's table 0 maps each one's id to its definition, as JSON. In memory a definition never changes: DDL makes
//! a new catalog, and puts it in place while it holds the exclusive lock of each relation that differs. So a plan is
//! current if, once it has locked its relations, the catalog still has the very ones that it was made from.

mod routine;
mod sequence;
mod statistics;
mod table;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};
use unanim_engine::{TableId, UNGUARDED};
use unanim_proto::{Error, SqlState};

pub use self::routine::{Event, Routine, RoutineKind, Timing, Trigger};
pub use self::sequence::{COUNTERS, Sequence, forget_counter};
pub use self::statistics::Statistics;
pub use self::table::{Check, Column, Filler, ForeignKey, Generation, Index, KeyColumn, OnChange, Table};
use crate::Result;
use crate::routines::Library;

pub const CATALOG: TableId = 0;

/// Columns by the names that they had when some text was written, with their positions. The text then keeps its
/// meaning whatever is renamed or added.
pub type Names = Vec<(String, usize)>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct View {
    pub id: TableId,
    pub name: String,
    pub columns: Vec<(String, crate::value::Type)>,
    pub query: String,
    pub sources: Vec<ViewSource>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub triggers: Vec<Arc<Trigger>>,
}

/// A relation that a view's query names.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ViewSource {
    pub name: String,
    pub id: TableId,
    pub columns: Names,
    /// The positions of the columns that it reads.
    pub used: Vec<usize>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Relation {
    Table(Arc<Table>),
    View(Arc<View>),
    Sequence(Arc<Sequence>),
    Routine(Arc<Routine>),
}

impl Relation {
    pub fn id(&self) -> TableId {
        match self {
            Self::Table(table) => table.id,
            Self::View(view) => view.id,
            Self::Sequence(sequence) => sequence.id,
            Self::Routine(routine) => routine.id,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Table(table) => &table.name,
            Self::View(view) => &view.name,
            Self::Sequence(sequence) => &sequence.name,
            Self::Routine(routine) => &routine.name,
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Table(_) => "table",
            Self::View(_) => "view",
            Self::Sequence(_) => "sequence",
            Self::Routine(routine) => routine.kind.name(),
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Table(a), Self::Table(b)) => Arc::ptr_eq(a, b),
            (Self::View(a), Self::View(b)) => Arc::ptr_eq(a, b),
            (Self::Sequence(a), Self::Sequence(b)) => Arc::ptr_eq(a, b),
            (Self::Routine(a), Self::Routine(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    pub fn as_table(&self) -> Option<&Arc<Table>> {
        if let Self::Table(table) = self { Some(table) } else { None }
    }

    pub fn as_routine(&self) -> Option<&Arc<Routine>> {
        if let Self::Routine(routine) = self { Some(routine) } else { None }
    }

    pub fn triggers(&self) -> &[Arc<Trigger>] {
        match self {
            Self::Table(table) => &table.triggers,
            Self::View(view) => &view.triggers,
            Self::Sequence(_) | Self::Routine(_) => &[],
        }
    }

    /// Its columns as they are now.
    pub fn names(&self) -> Names {
        match self {
            Self::Table(table) => table.live_columns().map(|(position, it)| (it.name.clone(), position)).collect(),
            Self::View(view) => view.columns.iter().map(|(name, _)| name.clone()).zip(0..).collect(),
            Self::Sequence(_) | Self::Routine(_) => Vec::new(),
        }
    }

    pub fn is_not_a(&self, kind: &str) -> Error {
        Error::new(SqlState::WRONG_OBJECT, format!("{:?} is a {}, not a {kind}", self.name(), self.kind()))
    }
}

/// The first few unguarded ids are for the node's own tables. Any other comes from the clock.
pub fn is_temporary(id: TableId) -> bool {
    id > UNGUARDED + 16
}

#[derive(Debug, Clone, Default)]
pub struct Catalog {
    relations: BTreeMap<TableId, Relation>,
    ids: BTreeMap<String, TableId>,
    /// No other catalog has this number, unless it has the same content.
    pub version: u64,
    /// The version in which a routine last came or went. One may hide a function that a plan has built in.
    pub routines_version: u64,
    /// The routines as they were compiled for this version. Each branch has an empty catalog, which needs none.
    library: Option<Arc<Library>>,
}

impl Catalog {
    pub fn put(&mut self, relation: Relation) {
        self.remove(relation.id());
        self.note_change(&relation);
        self.ids.insert(relation.name().to_owned(), relation.id());
        self.relations.insert(relation.id(), relation);
    }

    pub fn remove(&mut self, id: TableId) {
        if let Some(relation) = self.relations.remove(&id) {
            self.ids.remove(relation.name());
            self.note_change(&relation);
        }
    }

    fn note_change(&mut self, relation: &Relation) {
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        (self.version, self.library) = (VERSIONS.fetch_add(1, Ordering::Relaxed), Some(Arc::default()));
        if relation.as_routine().is_some() {
            self.routines_version = self.version;
        }
    }

    pub fn find(&self, name: &str) -> Option<&Relation> {
        self.relations.get(self.ids.get(name)?)
    }

    pub fn by_id(&self, id: TableId) -> Option<&Relation> {
        self.relations.get(&id)
    }

    pub fn relations(&self) -> impl ExactSizeIterator<Item = &Relation> {
        self.relations.values()
    }
}

/// What one session sees: its temporary tables, and behind them what all share.
#[derive(Debug, Clone, Default)]
pub struct Schema {
    pub shared: Arc<Catalog>,
    pub temporary: Catalog,
}

impl Schema {
    pub fn find(&self, name: &str) -> Option<&Relation> {
        self.temporary.find(name).or_else(|| self.shared.find(name))
    }

    pub fn get(&self, name: &str) -> Result<&Relation> {
        self.find(name).ok_or_else(|| Error::new(SqlState::UNDEFINED_TABLE, format!("table {name:?} does not exist")))
    }

    pub fn table(&self, name: &str) -> Result<&Arc<Table>> {
        let relation = self.get(name)?;
        relation.as_table().ok_or_else(|| relation.is_not_a("table"))
    }

    pub fn by_id(&self, id: TableId) -> Option<&Relation> {
        if is_temporary(id) { &self.temporary } else { &self.shared }.by_id(id)
    }

    /// For an id that a definition holds.
    pub fn referred(&self, id: TableId) -> Result<&Relation> {
        self.by_id(id).ok_or_else(|| Error::new(SqlState::DATA_CORRUPTED, "a definition refers to nothing"))
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.temporary.relations().chain(self.shared.relations())
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.relations().filter_map(Relation::as_table)
    }

    /// The foreign keys that refer to a table, each with its own table.
    pub fn children(&self, parent: TableId) -> impl Iterator<Item = (&Arc<Table>, &ForeignKey)> {
        let keys = self.tables().flat_map(|table| table.foreign_keys.iter().map(move |key| (table, key)));
        keys.filter(move |(_, key)| key.parent == parent)
    }

    pub fn routine(&self, name: &str) -> Option<&Arc<Routine>> {
        self.shared.find(name)?.as_routine()
    }

    /// A trigger by its name, with its table or view.
    pub fn trigger(&self, name: &str) -> Option<(&Relation, &Arc<Trigger>)> {
        self.shared.relations().find_map(|it| Some((it, it.triggers().iter().find(|it| it.name == name)?)))
    }

    /// Routines see a session's temporary tables, so a session that has some compiles them for itself.
    pub fn library(&self) -> &Library {
        let home = if self.temporary.relations.is_empty() { &self.shared } else { &self.temporary };
        home.library.as_ref().expect("a schema with a routine or a trigger is not empty")
    }

    pub fn versions(&self) -> [u64; 2] {
        [self.shared.version, self.temporary.version]
    }

    pub fn home_of(&mut self, id: TableId) -> &mut Catalog {
        if is_temporary(id) { &mut self.temporary } else { Arc::make_mut(&mut self.shared) }
    }
}
