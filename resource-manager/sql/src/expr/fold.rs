//! Works out, once, what does not depend on any row.

use unanim_host::OsHost;
use unanim_proto::Value;

use super::{Context, Expr, Op, Scope};
use crate::value::is_null;

impl Expr {
    /// Its arguments have been folded already. What would fail is left for a row to get to.
    pub fn folded(self) -> Self {
        let is = |at: usize, wanted: &Value| self.args[at].as_constant() == Some(wanted);
        let any_is = |wanted: Value| self.args.iter().any(|arg| arg.as_constant() == Some(&wanted));
        match self.op {
            Op::Arithmetic(..) | Op::Compare(_) if any_is(Value::Null) => return Self::default(),
            Op::Between if is(0, &Value::Null) || (is(1, &Value::Null) && is(2, &Value::Null)) => {
                return Self::default();
            }
            Op::In if is(0, &Value::Null) || self.args[1..].iter().all(|it| it.as_constant().is_some_and(is_null)) => {
                return Self::default();
            }
            Op::And if any_is(false.into()) => return Self::constant(false),
            Op::Or if any_is(true.into()) => return Self::constant(true),
            // A function may take long, or make something large.
            Op::Constant(_) | Op::Parameter(_) | Op::Column(_) | Op::Call(..) | Op::Pad(_) => return self,
            Op::Ambient(_) | Op::Subquery(_) | Op::Sequence(..) | Op::Routine(_) | Op::Operand(_) => return self,
            _ if self.args.iter().any(|arg| arg.as_constant().is_none()) => return self,
            _ => {}
        }
        let context = Context { parameters: &[], transaction_time: 0, statement_time: 0, host: &OsHost };
        let value =
            Scope { registers: &[], context: &context, answers: &[] }.eval(&self).ok().map(|it| it.into_owned());
        value.map_or(self, Self::constant)
    }
}
