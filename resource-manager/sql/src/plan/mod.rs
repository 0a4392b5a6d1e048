//! Plans. `bind` makes a [`Logical`] tree, which says what is wanted, and the [`Planner`] turns it into a [`Plan`],
//! which says how: by which index, in which order and by which method of joining, whichever is estimated to cost least.

mod access;
mod cost;
mod explain;
mod joins;
mod logical;
mod optimize;
mod query;
mod ranges;

use std::sync::Arc;

pub use self::access::Access;
pub use self::explain::{Counts, explain};
pub use self::joins::RELATIONS_MAX;
pub use self::logical::{Call, Grouping, JoinKind, Locking, Logical, Operator, Paging, SortKey, Source, WaitClause};
pub use self::optimize::Planner;
pub use self::query::{Action, Clause, Conflict, Effect, Field, Origin, Query, Repeats, Use, Write};
use crate::expr::{Expr, Register};

#[derive(Debug, Clone)]
pub struct Plan {
    pub node: Node,
    pub inputs: Vec<Arc<Plan>>,
    /// What each of the node's rows must pass.
    pub filter: Vec<Expr>,
    /// The registers that make up its row.
    pub outputs: Arc<[Register]>,
    pub rows: f64,
    /// For all rows, and for the first.
    pub cost: f64,
    pub startup: f64,
}

#[derive(Debug, Clone)]
pub enum Node {
    Scan(Access),
    /// Runs the second input anew for each row of the first, which its conditions then refer to.
    LookupJoin(JoinKind),
    /// Holds the second input by its keys, and goes through the first. With no keys, that is a nested loop.
    HashJoin {
        kind: JoinKind,
        keys: [Vec<Expr>; 2],
        on: Vec<Expr>,
    },
    Apply(Arc<Operator>),
}

#[derive(Debug)]
pub struct Subquery {
    /// Within its statement.
    pub number: usize,
    pub kind: SubqueryKind,
    pub plan: Arc<Plan>,
    /// Kept in case it can become a join.
    pub logical: Logical,
    pub results: Vec<Register>,
    /// The registers of enclosing queries that it reads.
    pub outer: Vec<Register>,
    pub is_volatile: bool,
}

#[derive(Debug)]
pub enum SubqueryKind {
    Scalar,
    Exists,
    /// Whether `test` holds for any row, once the arguments are in `operands`. IN is the case of equality.
    Any {
        operands: Vec<Register>,
        test: Expr,
        is_equality: bool,
    },
}
