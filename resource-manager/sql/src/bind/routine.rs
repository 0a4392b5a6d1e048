//! Where SQL meets routines: their variables in a statement, their own expressions, and calls of stored functions.

use std::sync::Arc;

use sqlparser::ast::{self, FunctionArg, FunctionArgExpr};

use super::{Binder, Typed, too_large};
use crate::catalog::{Relation, Routine, RoutineKind};
use crate::expr::Op;
use crate::parse::name_of;
use crate::request::Role;
use crate::routines::{Kind, StoredCall};
use crate::value::Type;
use crate::{Result, unsupported};

impl<'a> Binder<'a> {
    pub fn in_role(self, role: Role, names: &'a [String]) -> Self {
        Self { role, variables: if role.is_static() { names } else { &[] }, ..self }
    }

    /// An expression of a routine, in which a parameter stands for each thing that the routine has declared.
    pub fn procedural(mut self, expr: &ast::Expr) -> Result<Typed> {
        (self.role, self.hides_routines) = (Role::Procedural, true);
        let value = self.expr(expr)?;
        super::refuse(&[(!self.subqueries.is_empty() || !self.uses.is_empty(), "a query in this place")])?;
        Ok(value)
    }

    /// In a routine, half of ten is not 5.0000000000000000, which would not fit the text that it is put into.
    pub(super) fn trimmed(&mut self, result: Typed) -> Result<Typed> {
        let is_padded = self.role == Role::Procedural && result.kind.base() == Type::NUMERIC;
        if is_padded { self.call("trim_scale", vec![result]) } else { Ok(result) }
    }

    /// What a name means that is no column's.
    pub(super) fn variable_or_call(&mut self, qualifier: Option<&str>, name: &str) -> Result<Option<Typed>> {
        let path: Vec<_> = qualifier.into_iter().chain([name]).map(str::to_owned).collect();
        let spelled = Role::variable_name(&path);
        if let Some(index) = self.variables.iter().position(|it| *it == spelled)
            && self.view.is_none()
            && !self.hides_routines
        {
            return Ok(Some(Typed::new(Op::Parameter(index), [], self.parameters[index])));
        }
        self.stored_call(&path, &[])
    }

    /// `None` unless `path` starts with the name of a stored routine.
    pub(super) fn stored_call(&mut self, path: &[String], args: &[FunctionArg]) -> Result<Option<Typed>> {
        let Some((routine, member)) = self.routine(path) else { return Ok(None) };
        // Its header has to be compiled, which is no work for the async runtime.
        if self.budget.is_small() {
            return Err(too_large());
        }
        let (mut given, mut values) = (Vec::new(), Vec::new());
        for arg in args {
            let (name, value) = match arg {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => (None, value),
                FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => (Some(name_of(name)), value),
                other => return Err(unsupported(format_args!("the argument {other}"))),
            };
            let value = self.expr(value)?;
            given.push((name, Kind::of(value.kind)));
            values.push(value.expr);
        }
        let (call, kind) = StoredCall::new(self.schema, &routine, member, &given)?;
        self.volatile_calls += usize::from(!call.signature.is_deterministic);
        self.calls.push(routine.id);
        self.note_named(&Relation::Routine(routine), Vec::new());
        Ok(Some(Typed::new(Op::Routine(Arc::new(call)), values, kind)))
    }

    fn routine<'p>(&self, path: &'p [String]) -> Option<(Arc<Routine>, &'p str)> {
        let path = if path.len() > 1 && path[0] == "public" { &path[1..] } else { path };
        let routine = self.schema.routine(path.first()?).filter(|_| !self.hides_routines)?;
        // A view keeps to the functions that it was made with.
        let is_known = self.view.as_ref().is_none_or(|view| view.sources.iter().any(|it| it.id == routine.id));
        let length = if routine.kind == RoutineKind::Package { 2 } else { 1 };
        (is_known && path.len() == length).then(|| (routine.clone(), &*path[length - 1]))
    }
}
