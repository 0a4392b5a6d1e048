//! A statement as the planner and the plan cache know it, whether a client sends it or a routine.

use unanim_proto::Value;

use crate::Invocation;
use crate::value::Type;

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub sql: &'a str,
    pub role: Role,
    /// Those of the parameters. In static SQL, the variables that they stand for.
    pub names: &'a [String],
    pub parameters: &'a [Value],
    /// The parameters' types, if those do not follow from their values.
    pub declared: Option<&'a [Type]>,
}

/// Where a text comes from, as far as that changes its meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client,
    /// `EXECUTE IMMEDIATE`.
    Dynamic,
    /// Written out in a routine. A name that is no column's may be a variable's.
    Static,
    /// The same for a cursor's query, which also gives the keys of the rows that it locks.
    Cursor,
    /// The same with `WHERE CURRENT OF`. The last parameter is the row's key.
    CurrentOf,
    /// No statement, but an expression of a routine.
    Procedural,
}

impl Role {
    pub fn is_static(self) -> bool {
        matches!(self, Self::Static | Self::Cursor | Self::CurrentOf)
    }

    /// How [`Request::names`] spells a variable or a field. A quoted name may hold a full stop, hence the quotes.
    pub fn variable_name(path: &[String]) -> String {
        format!("{path:?}")
    }
}

impl<'a> Request<'a> {
    /// For a query that has no text of its own.
    pub const NONE: Self = Self { sql: "", role: Role::Client, names: &[], parameters: &[], declared: None };

    pub fn of(Invocation { sql, names, parameters, .. }: &'a Invocation) -> Self {
        Self { sql, role: Role::Client, names, parameters, declared: None }
    }

    pub fn kinds(&self) -> impl Iterator<Item = Type> {
        let kind = |(at, value)| self.declared.map_or_else(|| Type::of(value), |kinds: &[Type]| kinds.get(at).copied());
        self.parameters.iter().enumerate().filter_map(kind)
    }
}
