//! Expressions as text, for EXPLAIN.

use std::fmt;

use super::{Comparison, Expr, Op, Register};
use crate::value::{literal, literals};

/// Lists are cut after this many items.
const ITEMS_MAX: usize = 20;

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let signs = [(self.less, "<"), (self.greater, ">"), (self.equal, "=")];
        signs.iter().filter(|(holds, _)| *holds).try_for_each(|(_, sign)| f.write_str(sign))
    }
}

impl Expr {
    pub fn show(&self, name: &impl Fn(Register) -> String) -> String {
        let mut args: Vec<_> = self.args.iter().take(ITEMS_MAX).map(|arg| arg.show(name)).collect();
        args.extend((self.args.len() > ITEMS_MAX).then(|| "…".to_owned()));
        let infix = |operator: &dyn fmt::Display| format!("({})", args.join(&format!(" {operator} ")));
        let call =
            |function: &dyn fmt::Debug| format!("{function:?}").to_lowercase() + &format!("({})", args.join(", "));
        match &self.op {
            Op::Constant(value) => literal(value),
            Op::Parameter(index) | Op::Operand(index) => format!("${}", index + 1),
            Op::Column(register) => name(*register),
            Op::And => infix(&"AND"),
            Op::Or => infix(&"OR"),
            Op::Not => format!("NOT {}", args[0]),
            Op::IsNull => format!("({} IS NULL)", args[0]),
            Op::Compare(comparison) => infix(comparison),
            Op::Same => infix(&"IS NOT DISTINCT FROM"),
            Op::Between => format!("({} BETWEEN {} AND {})", args[0], args[1], args[2]),
            Op::In => format!("({} IN ({}))", args[0], args[1..].join(", ")),
            Op::InSorted(list) if list.len() > ITEMS_MAX => format!("({} IN ({} values))", args[0], list.len()),
            Op::InSorted(list) => format!("({} IN {})", args[0], literals(&list[..])),
            Op::Arithmetic(arithmetic, _) => infix(arithmetic),
            Op::Negate(_) => format!("-{}", args[0]),
            Op::Extreme(order) => call(&format_args!("{}", if order.is_lt() { "least" } else { "greatest" })),
            Op::Cast { to, .. } | Op::Pad(to) => format!("{}::{to}", args[0]),
            Op::Call(function, _) => call(function.0),
            Op::Routine(it) => format!("{}({})", it.signature.name, args.join(", ")),
            Op::Ambient(ambient) => call(ambient),
            Op::Subquery(subquery) if args.is_empty() => format!("(subquery {})", subquery.0.number),
            Op::Subquery(subquery) => format!("({} ANY subquery {})", args.join(", "), subquery.0.number),
            Op::Sequence(what, _) => call(&format_args!("sequence_{what:?}")),
            Op::Case | Op::Switch | Op::Coalesce | Op::NullIf => call(&self.op),
        }
    }
}
