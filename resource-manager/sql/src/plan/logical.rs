//! What a query asks for, as a tree of relational operators.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use unanim_engine::Purpose;

use crate::catalog::Table;
use crate::expr::{Expr, Register};
use crate::functions::aggregate::Aggregate;
use crate::value::Type;

#[derive(Debug, Clone)]
pub enum Logical {
    Scan(Arc<Source>),
    Filter(Box<Logical>, Vec<Expr>),
    Join(JoinKind, Box<[Logical; 2]>, Vec<Expr>),
    Apply(Arc<Operator>, Vec<Logical>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    /// Each left row that has a match, once.
    Semi,
    /// Each left row that has none.
    Anti,
}

/// One mention of a table.
#[derive(Debug, Clone)]
pub struct Source {
    pub table: Arc<Table>,
    pub alias: String,
    /// Its registers: one for each column, and then [`Self::key`] and [`Self::version`].
    pub first: Register,
    pub purpose: Purpose,
    pub wait: WaitClause,
    /// For `WHERE CURRENT OF`: the parameter that holds the key of the only row to read.
    pub current: Option<usize>,
}

impl Source {
    pub fn columns(&self) -> Range<Register> {
        self.first..self.key()
    }

    /// Holds the row's key in the engine, if the row is to be locked.
    pub fn key(&self) -> Register {
        self.first + self.table.columns.len()
    }

    /// Holds the row's bytes and when they were read, if the row is to be locked.
    pub fn version(&self) -> Register {
        self.key() + 1
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum WaitClause {
    #[default]
    None,
    For(Duration),
    SkipLocked,
}

/// The operators that there is only one way to carry out.
#[derive(Debug)]
pub enum Operator {
    Values(Vec<Register>, Vec<Vec<Expr>>),
    /// `generate_series`, with its first number, its last and its step.
    Series(Register, [Expr; 3]),
    Project(Vec<(Register, Expr)>),
    Aggregate(Grouping),
    /// `page` is the LIMIT above it. If `prunes`, nothing in between drops rows, so it need keep no more than that.
    Sort {
        keys: Vec<SortKey>,
        page: Paging,
        prunes: bool,
    },
    /// Of each run of rows that agree in these registers, the first.
    Unique(Vec<Register>),
    Lock(Locking),
    Limit(Paging),
    /// Each row, so many times.
    Repeat(Expr),
    /// Reads all of its input before it gives the first row.
    Materialize,
    /// The rows of each input in turn. It copies each input's registers to its own.
    Append(Vec<Register>, Vec<Vec<Register>>),
    /// The rows of the first input. Then those of the second, again and again, each time reading the rows of the time
    /// before, until there are no more.
    Recursion {
        registers: Vec<Register>,
        inputs: [Vec<Register>; 2],
        distinct: bool,
    },
    /// Within the second input of the recursion that has this first register, the rows of the time before.
    LastRound(Register, Vec<Register>),
}

#[derive(Debug)]
pub struct Grouping {
    /// With none, there is one group, even of no rows.
    pub keys: Vec<Register>,
    /// The keys, and the columns that they determine.
    pub carried: Vec<Register>,
    pub calls: Vec<(Register, Call)>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Call {
    pub aggregate: Aggregate,
    pub kind: Type,
    pub args: Vec<Expr>,
    pub distinct: bool,
    pub filter: Option<Expr>,
    pub order: Vec<SortKey<Expr>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SortKey<By = Register> {
    pub by: By,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Paging {
    pub offset: Option<Expr>,
    pub limit: Option<Expr>,
}

/// Locks the rows that make up a result row. If one has changed meanwhile, the result must pass `recheck` again.
#[derive(Debug)]
pub struct Locking {
    pub sources: Vec<Arc<Source>>,
    pub recheck: Vec<Expr>,
    /// Whether there is no join, so that each row should come just once.
    pub is_of_one_table: bool,
}

impl Operator {
    /// The registers that it writes.
    pub fn registers(&self) -> Vec<Register> {
        match self {
            Self::Values(registers, _) | Self::Append(registers, _) | Self::LastRound(_, registers) => {
                registers.clone()
            }
            Self::Recursion { registers, .. } => registers.clone(),
            Self::Series(register, _) => vec![*register],
            Self::Project(computed) => computed.iter().map(|(register, _)| *register).collect(),
            Self::Aggregate(it) => {
                it.carried.iter().copied().chain(it.calls.iter().map(|(register, _)| *register)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Whether the registers of its input are part of its row too.
    pub fn keeps_input(&self) -> bool {
        !matches!(self, Self::Aggregate(_) | Self::Append(..) | Self::Recursion { .. })
    }
}

impl Logical {
    pub fn leaf(operator: Operator) -> Self {
        Self::Apply(Arc::new(operator), Vec::new())
    }

    /// One row of no columns.
    pub fn unit() -> Self {
        Self::leaf(Operator::Values(Vec::new(), vec![Vec::new()]))
    }

    pub fn then(self, operator: Operator) -> Self {
        Self::Apply(Arc::new(operator), vec![self])
    }

    pub fn filter(self, conditions: Vec<Expr>) -> Self {
        if conditions.is_empty() { self } else { Self::Filter(Box::new(self), conditions) }
    }

    pub fn project(self, computed: Vec<(Register, Expr)>) -> Self {
        if computed.is_empty() { self } else { self.then(Operator::Project(computed)) }
    }

    pub fn distinct(self, keys: Vec<Register>) -> Self {
        self.then(Operator::Aggregate(Grouping { carried: keys.clone(), keys, calls: Vec::new() }))
    }

    pub fn join(self, kind: JoinKind, right: Self, on: Vec<Expr>) -> Self {
        Self::Join(kind, Box::new([self, right]), on)
    }

    /// The registers that make up its row, in order.
    pub fn outputs(&self) -> Vec<Register> {
        let mut outputs = Vec::new();
        self.add_outputs(&mut outputs);
        outputs.sort_unstable();
        outputs
    }

    fn add_outputs(&self, outputs: &mut Vec<Register>) {
        match self {
            Self::Scan(source) => outputs.extend(source.first..=source.version()),
            Self::Filter(input, _) => input.add_outputs(outputs),
            Self::Join(JoinKind::Semi | JoinKind::Anti, sides, _) => sides[0].add_outputs(outputs),
            Self::Join(_, sides, _) => sides.iter().for_each(|side| side.add_outputs(outputs)),
            Self::Apply(operator, inputs) => {
                outputs.extend(operator.registers());
                inputs.iter().filter(|_| operator.keeps_input()).for_each(|input| input.add_outputs(outputs));
            }
        }
    }

    /// How many relations it joins.
    pub fn width(&self) -> usize {
        match self {
            Self::Filter(input, _) => input.width(),
            Self::Join(_, sides, _) => sides.iter().map(Self::width).sum(),
            _ => 1,
        }
    }

    /// The conditions of its inner joins, which every row has passed.
    pub fn join_conditions(&self) -> Vec<Expr> {
        match self {
            Self::Join(JoinKind::Inner, sides, on) => {
                sides.iter().flat_map(Self::join_conditions).chain(on.iter().cloned()).collect()
            }
            Self::Join(JoinKind::Left, sides, _) => sides[0].join_conditions(),
            _ => Vec::new(),
        }
    }

    /// Whether an outer join can make this table's row NULL.
    pub fn may_null(&self, source: &Source) -> bool {
        let has = |side: &Self| side.outputs().contains(&source.key());
        match self {
            Self::Join(JoinKind::Full, ..) => has(self),
            Self::Join(JoinKind::Left, sides, _) if has(&sides[1]) => true,
            Self::Join(_, sides, _) => sides.iter().any(|side| side.may_null(source)),
            _ => false,
        }
    }
}
