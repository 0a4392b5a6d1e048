//! A planned statement, with all that it depends on.

use std::sync::Arc;

use unanim_engine::{Mode, Purpose, TableId};

use super::{Locking, Plan, Subquery, WaitClause};
use crate::catalog::{Event, Relation, Table, is_temporary};
use crate::expr::{Expr, Register};
use crate::parse::Explain;
use crate::routines::Unit;
use crate::value::Type;

/// A statement that runs within a transaction.
#[derive(Debug)]
pub struct Query {
    pub(crate) action: Action,
    pub(crate) explain: Option<Explain>,
    pub(crate) uses: Vec<Use>,
    /// Set for the query that fills a new table, whose name may hide one that the query reads.
    pub(crate) is_fill: bool,
    pub(crate) registers: Vec<Origin>,
    pub(crate) subqueries: Vec<Arc<Subquery>>,
    /// The types that it was planned for.
    pub(crate) parameters: Vec<Type>,
    /// The tables whose statistics could have changed the plan, and the generation of those.
    pub(crate) estimated: Vec<(Arc<Table>, u64)>,
    /// Whether it may run routines or triggers.
    pub(crate) has_routines: bool,
    /// The stored functions that it calls.
    pub(crate) calls: Vec<TableId>,
    /// If there are any, the tables whose rows it goes through meanwhile.
    pub(crate) scanned: Arc<[TableId]>,
    /// Those of the schema that it was made from, and that schema's `routines_version`.
    pub(crate) versions: [u64; 2],
    pub(crate) routines_version: u64,
    /// For a cursor, the storage of each table whose rows it locks. Their keys are its last fields.
    pub(crate) locked: Vec<TableId>,
    /// Roughly what it takes in memory.
    pub(crate) bytes: usize,
}

/// What a register holds.
#[derive(Debug)]
pub struct Origin {
    pub label: String,
    pub column: Option<(Arc<Table>, usize)>,
    /// If nothing reads it, nothing needs to fill it.
    pub is_read: bool,
}

/// A table, a view or a sequence that a statement needs.
#[derive(Debug)]
pub struct Use {
    pub(crate) relation: Relation,
    /// What the statement calls it. `None` if it is reached through a view, a default or a foreign key.
    pub alias: Option<String>,
    pub(crate) purpose: Purpose,
    pub(crate) wait: WaitClause,
}

#[derive(Debug)]
pub enum Action {
    Select(Arc<Plan>, Vec<Field>),
    Write(Box<Write>),
    Lock(Mode),
    /// An anonymous block, or CALL.
    Block(Arc<Unit>),
}

/// A column of a result.
#[derive(Debug, Clone)]
pub struct Field {
    pub name: String,
    pub kind: Type,
    pub value: Expr,
}

/// INSERT, UPDATE and DELETE are each a MERGE with one clause.
#[derive(Debug)]
pub struct Write {
    pub table: Arc<Table>,
    /// The first register of the table's row.
    pub first: Register,
    pub input: Arc<Plan>,
    /// The row of the table that an input row has matched, if it can have one.
    pub target: Option<Locking>,
    pub clauses: Vec<Clause>,
    pub conflict: Option<Conflict>,
    pub repeats: Repeats,
    pub limit: Option<Expr>,
    pub returning: Vec<Field>,
    /// Whether changes can be made while the input is still being read, which is so if it could not notice them.
    pub streams: bool,
    /// Whether each change is made before the next row is looked at, for routines to see.
    pub is_stepwise: bool,
    /// Set if `table` only stands for a view, whose INSTEAD OF triggers do the work.
    pub is_instead: bool,
}

impl Write {
    fn effects(&self) -> impl Iterator<Item = &Effect> {
        self.clauses.iter().chain(self.conflict.iter().map(|it| &it.clause)).map(|clause| &clause.effect)
    }

    pub fn events(&self) -> impl Iterator<Item = Event> {
        self.effects().filter_map(Effect::event)
    }

    /// Whether it is for the row that a cursor is at.
    pub fn locks_current(&self) -> bool {
        self.target.iter().flat_map(|it| &it.sources).any(|source| source.current.is_some())
    }

    /// The positions that it updates.
    pub fn assigned(&self) -> Vec<usize> {
        let sets = self.effects().filter_map(|it| if let Effect::Update(set) = it { Some(set) } else { None });
        sets.flatten().map(|(position, _)| *position).collect()
    }
}

#[derive(Debug)]
pub struct Clause {
    pub matched: bool,
    pub condition: Option<Expr>,
    pub effect: Effect,
}

impl Clause {
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let (values, assignments) = match &self.effect {
            Effect::Insert(values) => (&values[..], &[][..]),
            Effect::Update(assignments) => (&[][..], &assignments[..]),
            Effect::Delete | Effect::Nothing => Default::default(),
        };
        self.condition.iter().chain(values).chain(assignments.iter().map(|(_, value)| value))
    }
}

#[derive(Debug)]
pub enum Effect {
    /// A value for every position.
    Insert(Vec<Expr>),
    Update(Vec<(usize, Expr)>),
    Delete,
    Nothing,
}

impl Effect {
    pub fn event(&self) -> Option<Event> {
        match self {
            Self::Insert(_) => Some(Event::Insert),
            Self::Update(_) => Some(Event::Update),
            Self::Delete => Some(Event::Delete),
            Self::Nothing => None,
        }
    }
}

/// What becomes of a new row whose key is taken.
#[derive(Debug)]
pub struct Conflict {
    /// The unique indexes that count.
    pub arbiters: Vec<TableId>,
    /// The first register of the row that was to be inserted.
    pub excluded: Register,
    pub clause: Clause,
}

/// What to do on meeting a row of the table for the second time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    /// It cannot happen, or it is meant.
    Allow,
    Skip,
    Refuse,
}

impl Use {
    pub fn name(&self) -> &str {
        self.relation.name()
    }

    /// Whether other sessions can see it too.
    pub fn is_shared(&self) -> bool {
        !is_temporary(self.relation.id())
    }
}

impl Query {
    pub fn uses(&self) -> &[Use] {
        &self.uses
    }

    pub fn has_routines(&self) -> bool {
        self.has_routines
    }

    /// The columns of its result.
    pub(crate) fn fields(&self) -> &[Field] {
        match &self.action {
            Action::Select(_, fields) => &fields[..fields.len() - self.locked.len()],
            Action::Write(write) => &write.returning,
            Action::Lock(_) | Action::Block(_) => &[],
        }
    }

    /// Whether it neither changes nor locks anything.
    pub fn only_reads(&self) -> bool {
        let is_select =
            matches!(self.action, Action::Select(..)) && self.uses.iter().all(|it| it.purpose == Purpose::Read);
        is_select || self.explain == Some(Explain::Plan)
    }

    /// Whether it changes that relation, or locks its rows in order to.
    pub fn writes(&self, used: &Use) -> bool {
        match self.action {
            _ if self.explain == Some(Explain::Plan) => false,
            Action::Lock(mode) => !matches!(mode, Mode::RowShare | Mode::Share),
            _ => matches!(used.purpose, Purpose::Write | Purpose::ForUpdate),
        }
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.uses.iter().filter_map(|it| it.relation.as_table())
    }
}
