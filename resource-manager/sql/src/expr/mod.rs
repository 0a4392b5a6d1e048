//! Expressions, with their names resolved and their casts spelled out.
//!
//! A running statement has one array of registers. Each column of each table that it names has its own, and so has
//! each computed result. An operator of the plan writes its row into its registers, and expressions read from any. So
//! joins can be reordered without renumbering anything, and a subquery sees the outer row without being handed it.

mod display;
mod eval;
mod fold;

use std::cmp::Ordering;
use std::sync::Arc;

use unanim_proto::Value;

pub use self::eval::{Context, Halt, Scope};
use crate::catalog::Sequence;
use crate::functions::Function;
use crate::plan::Subquery;
use crate::routines::StoredCall;
use crate::value::Type;
use crate::value::arithmetic::Arithmetic;

pub type Register = usize;

#[derive(Debug, Clone)]
pub struct Expr {
    pub op: Op,
    pub args: Vec<Expr>,
}

impl PartialEq for Expr {
    /// `1.0` and `1.00` are equal values, but give results of different scales.
    fn eq(&self, other: &Self) -> bool {
        let scale =
            |expr: &Self| if let Op::Constant(Value::Decimal(it)) = &expr.op { it.fractional_digit_count() } else { 0 };
        self.op == other.op && scale(self) == scale(other) && self.args == other.args
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Op {
    Constant(Value),
    Parameter(usize),
    Column(Register),
    And,
    Or,
    Not,
    IsNull,
    Compare(Comparison),
    /// `IS NOT DISTINCT FROM`.
    Same,
    Between,
    /// The first argument is among the others.
    In,
    /// The argument is among these constants, which are in order and not NULL.
    InSorted(Arc<[Value]>),
    /// With the type of the result.
    Arithmetic(Arithmetic, Type),
    Negate(Type),
    /// Pairs of a condition and a result, and last the result otherwise.
    Case,
    /// The same after an operand, with values in place of the conditions.
    Switch,
    Coalesce,
    NullIf,
    /// `greatest` or `least`.
    Extreme(Ordering),
    Cast {
        to: Type,
        explicit: bool,
    },
    /// Gives a CHAR its trailing blanks back.
    Pad(Type),
    Call(ById<&'static Function>, Type),
    Ambient(Ambient),
    /// A part of a routine's expression that the routine works out itself, and only if it is needed.
    Operand(usize),
    /// These last three have to wait for locks or the disk, so the executor evaluates them.
    Routine(Arc<StoredCall>),
    Subquery(ById<Arc<Subquery>>),
    Sequence(SequenceCall, Option<ById<Arc<Sequence>>>),
}

/// A pointer that equals only itself.
#[derive(Debug, Clone)]
pub struct ById<P>(pub P);

impl<P: std::ops::Deref> PartialEq for ById<P> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::addr_eq(&*self.0, &*other.0)
    }
}

/// What comes from the machine rather than from the data.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ambient {
    TransactionTime,
    StatementTime,
    ClockTime,
    Random,
    RandomUuid,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SequenceCall {
    Next,
    /// What the session last drew, from this sequence or with none from any.
    Current,
    Set,
    /// AUTO_INCREMENT: the next number for NULL and zero. Any other value stands, and the sequence moves past it.
    Fill,
}

/// The orders for which a comparison holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Comparison {
    pub less: bool,
    pub equal: bool,
    pub greater: bool,
}

impl Comparison {
    pub const EQUAL: Self = Self { less: false, equal: true, greater: false };
    pub const AT_LEAST: Self = Self { less: false, equal: true, greater: true };
    pub const AT_MOST: Self = Self { less: true, equal: true, greater: false };

    pub fn holds(self, order: Ordering) -> bool {
        match order {
            Ordering::Less => self.less,
            Ordering::Equal => self.equal,
            Ordering::Greater => self.greater,
        }
    }

    /// With the operands swapped.
    pub fn mirrored(self) -> Self {
        Self { less: self.greater, greater: self.less, ..self }
    }

    pub fn negated(self) -> Self {
        Self { less: !self.less, equal: !self.equal, greater: !self.greater }
    }
}

impl Default for Expr {
    fn default() -> Self {
        Self::constant(Value::Null)
    }
}

impl Expr {
    pub fn new(op: Op, args: impl Into<Vec<Self>>) -> Self {
        Self { op, args: args.into() }
    }

    pub fn constant(value: impl Into<Value>) -> Self {
        Self::new(Op::Constant(value.into()), [])
    }

    pub fn column(register: Register) -> Self {
        Self::new(Op::Column(register), [])
    }

    pub fn negated(self) -> Self {
        Self::new(Op::Not, [self]).folded()
    }

    pub fn as_column(&self) -> Option<Register> {
        if let Op::Column(register) = self.op { Some(register) } else { None }
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Op::Constant(value) = &self.op { Some(value) } else { None }
    }

    /// The conditions that must all hold for this one to.
    pub fn conjuncts(self) -> Vec<Self> {
        if self.op == Op::And { self.args.into_iter().flat_map(Self::conjuncts).collect() } else { vec![self] }
    }

    /// Whether `test` holds for any part of it.
    pub fn any(&self, test: &mut impl FnMut(&Op) -> bool) -> bool {
        test(&self.op) || self.args.iter().any(|arg| arg.any(test))
    }

    /// Whether it, or a subquery in it, reads a register for which `test` holds.
    pub fn reads(&self, mut test: impl FnMut(Register) -> bool) -> bool {
        self.any(&mut |op| match op {
            Op::Column(register) => test(*register),
            Op::Subquery(subquery) => subquery.0.outer.iter().any(|&register| test(register)),
            _ => false,
        })
    }

    /// Whether it may differ each time, so that it must be evaluated just where it was written.
    pub fn is_volatile(&self) -> bool {
        self.any(&mut |op| match op {
            Op::Ambient(ambient) => !matches!(ambient, Ambient::TransactionTime | Ambient::StatementTime),
            Op::Sequence(call, _) => *call != SequenceCall::Current,
            Op::Routine(call) => !call.signature.is_deterministic,
            Op::Subquery(subquery) => subquery.0.is_volatile && !subquery.0.outer.is_empty(),
            _ => false,
        })
    }

    pub fn size(&self) -> usize {
        1 + self.args.iter().map(Self::size).sum::<usize>()
    }
}
