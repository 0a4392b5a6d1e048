//! A compiled routine. Its names have become slots in frames, and its types have been checked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use unanim_engine::TableId;

use super::exception::Exception;
use super::kind::{Kind, Shape};
use super::signature::{Mode, Signature};
use crate::Control;
use crate::catalog::Event;
use crate::expr::Expr;
use crate::request::Role;
use crate::value::Type;

/// What is compiled at a time: a procedure, a function, a package, a trigger or an anonymous block.
#[derive(Debug, Default)]
pub struct Unit {
    /// As messages call it.
    pub title: String,
    /// What it declares at its outermost level.
    pub names: BTreeMap<String, Named>,
    /// The variables of a package, and what gives them their first values.
    pub slots: Vec<Kind>,
    pub start: Block,
    /// Nested ones too. A trigger or a block is the first of its own.
    pub subprograms: Vec<Subprogram>,
    /// For a block: the slots that its client gets as a row, and the slot in which each parameter ends up.
    pub outputs: Vec<(String, usize)>,
    pub parameters: Vec<usize>,
    /// The relations and routines that it names, each with whether it writes that.
    pub uses: BTreeSet<(TableId, bool)>,
    /// Roughly what it takes in memory.
    pub bytes: usize,
}

#[derive(Debug, Clone)]
pub enum Named {
    Variable {
        home: Home,
        slot: usize,
        kind: Kind,
        is_constant: bool,
    },
    Type(Kind),
    Cursor(Home, Arc<Cursor>),
    Exception(Exception),
    /// Those of one name, each with its place among its unit's.
    Subprograms(Home, Vec<(usize, Arc<Signature>)>),
}

/// The frame in which something was declared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    /// The one at this level around the running code. The unit's own is level 0.
    Level(usize),
    /// The outermost one of another unit.
    Stored(TableId),
}

#[derive(Debug)]
pub struct Subprogram {
    pub signature: Arc<Signature>,
    pub body: Option<Body>,
}

#[derive(Debug)]
pub struct Body {
    /// Its parameters, and then the variables of all its blocks.
    pub slots: Vec<Kind>,
    /// A trigger's WHEN.
    pub guard: Option<Expression>,
    pub block: Block,
    pub is_autonomous: bool,
}

#[derive(Debug, Default)]
pub struct Block {
    /// The handlers do not cover these.
    pub declarations: Vec<Statement>,
    pub statements: Vec<Statement>,
    /// With no exceptions, OTHERS.
    pub handlers: Vec<(Vec<Exception>, Vec<Statement>)>,
}

#[derive(Debug)]
pub struct Statement {
    pub line: u64,
    pub step: Step,
}

#[derive(Debug)]
pub enum Step {
    Block(Block),
    /// Makes a variable as it starts, for a block that is entered again.
    Reset(Expression),
    Assign(Expression, Expression),
    Call(Call),
    Mutate(Expression, Mutation, Vec<Expression>),
    /// IF or CASE. Without the last list, one of the conditions must hold.
    Choose(Vec<(Expression, Vec<Statement>)>, Option<Vec<Statement>>),
    /// A loop is known by how many are around it.
    Loop(usize, Head, Vec<Statement>),
    Leave {
        depth: usize,
        continues: bool,
        when: Option<Expression>,
    },
    /// Does nothing. Only a GOTO in its own list of statements, or within one of those, can reach it.
    Label(Arc<str>),
    Goto(Arc<str>),
    Return(Option<Expression>),
    /// With none, the one that is being handled.
    Raise(Option<Exception>),
    RaiseApplicationError(Expression, Expression),
    Print {
        text: Option<Expression>,
        ends_line: bool,
    },
    Run(Command, Option<Destination>),
    Forall(Box<Forall>),
    Open(Expression, Opening),
    Fetch {
        cursor: Expression,
        into: Destination,
        limit: Option<Expression>,
    },
    Close(Expression),
    Control(Control),
}

#[derive(Debug)]
pub enum Head {
    While(Option<Expression>),
    Count { counter: Expression, bounds: [Expression; 2], is_reverse: bool },
    Rows { row: Expression, cursor: Expression, opening: Opening },
}

#[derive(Debug)]
pub struct Forall {
    pub counter: Expression,
    pub indexes: Indexes,
    pub saves_exceptions: bool,
    pub command: Command,
    pub into: Option<Destination>,
}

#[derive(Debug)]
pub enum Indexes {
    Range([Expression; 2]),
    /// `INDICES OF`, or else `VALUES OF`.
    Of {
        collection: Expression,
        shape: Arc<Shape>,
        takes_keys: bool,
    },
}

#[derive(Debug)]
pub enum Command {
    Static(Sql),
    Dynamic(Expression, Vec<(Mode, Expression)>),
}

/// A statement of SQL that was written out, as the plan cache knows it.
#[derive(Debug)]
pub struct Sql {
    pub text: String,
    pub role: Role,
    pub names: Vec<String>,
    pub kinds: Vec<Type>,
    /// What gives each parameter its value. For `WHERE CURRENT OF`, the last is the cursor.
    pub operands: Vec<Expression>,
}

/// INTO, or BULK COLLECT INTO.
#[derive(Debug)]
pub struct Destination {
    pub targets: Vec<Expression>,
    pub is_bulk: bool,
}

#[derive(Debug)]
pub struct Cursor {
    pub signature: Signature,
    pub slot: usize,
    /// With the slot of its first parameter. A package's specification may leave it to the body.
    pub query: Option<(usize, Sql)>,
    pub row: Kind,
}

#[derive(Debug)]
pub enum Opening {
    Declared(Home, Arc<Cursor>, Vec<Option<Expression>>),
    For(Command),
}

#[derive(Debug, Clone)]
pub struct Call {
    pub home: Home,
    pub index: usize,
    /// For each parameter. `None` takes its default.
    pub arguments: Vec<Option<Expression>>,
}

#[derive(Debug, Clone)]
pub struct Expression {
    pub kind: Kind,
    pub term: Arc<Term>,
}

#[derive(Debug)]
pub enum Term {
    /// An expression of SQL, whose parameters are these.
    Computed(Expr, Vec<Expression>),
    /// One that needs the executor, for a subquery or a sequence.
    Query(Sql),
    Variable {
        home: Home,
        slot: usize,
        is_constant: bool,
    },
    Field(Expression, usize),
    Element(Expression, Arc<Shape>, Expression),
    Inquire(Expression, Arc<Shape>, Inquiry, Option<Expression>),
    /// Of a collection.
    IsNull(Expression),
    Construct(Arc<Shape>, Vec<Expression>),
    Call(Call),
    /// With no cursor, of the last statement.
    Attribute(Option<Expression>, Attribute),
    BulkRowCount,
    BulkExceptions,
    SqlCode,
    /// Of this code, or else of the exception that is being handled.
    SqlErrm(Option<Expression>),
    /// INSERTING, DELETING or UPDATING, the last perhaps of one column.
    Firing(Event, Option<Expression>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attribute {
    Found,
    NotFound,
    IsOpen,
    RowCount,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Inquiry {
    Count,
    Limit,
    First,
    Last,
    Next,
    Prior,
    Exists,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mutation {
    Delete,
    Extend,
    Trim,
}

impl Unit {
    /// What a package's body has given a cursor of its specification.
    pub fn cursor_query(&self, declared: &Cursor) -> Option<&(usize, Sql)> {
        if let Named::Cursor(_, whole) = self.names.get(&declared.signature.name)? {
            whole.query.as_ref()
        } else {
            None
        }
    }
}

impl Statement {
    pub fn is_label(&self, name: &str) -> bool {
        matches!(&self.step, Step::Label(label) if **label == *name)
    }
}

impl Expression {
    pub fn new(kind: Kind, term: Term) -> Self {
        Self { kind, term: Arc::new(term) }
    }

    pub fn variable(home: Home, slot: usize, kind: Kind) -> Self {
        Self::new(kind, Term::Variable { home, slot, is_constant: false })
    }

    /// Whether it can be read at once, with no effect and no error.
    pub fn is_at_hand(&self) -> bool {
        match &*self.term {
            Term::Variable { home, .. } => matches!(home, Home::Level(_)),
            Term::Field(record, _) => record.is_at_hand(),
            _ => false,
        }
    }
}

impl Destination {
    /// What one row fills: the targets, or with BULK COLLECT an element of each.
    pub fn kinds(&self) -> impl Iterator<Item = &Kind> {
        self.targets.iter().map(|target| match &target.kind {
            Kind::Collection(shape) if self.is_bulk => &shape.element,
            kind => kind,
        })
    }

    /// The same with a lone record spelled out, so that there is one for each column.
    pub fn columns(&self) -> Vec<&Kind> {
        match self.kinds().collect::<Vec<_>>()[..] {
            [Kind::Record(fields)] => fields.iter().map(|field| &field.kind).collect(),
            ref kinds => kinds.to_vec(),
        }
    }
}
