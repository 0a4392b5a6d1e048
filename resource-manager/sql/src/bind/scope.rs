//! The columns that a part of a statement can see.

use unanim_proto::{Error, SqlState};

use super::{Binder, Typed};
use crate::Result;
use crate::catalog::{Names, Table};
use crate::expr::{Expr, Register};
use crate::plan::{Call, Field};

#[derive(Default)]
pub struct Scope {
    pub columns: Vec<Visible>,
    /// Present where aggregates are allowed, with those so far.
    pub aggregates: Option<Vec<(Register, Call)>>,
}

#[derive(Clone)]
pub struct Visible {
    /// `None` for the column that USING has made of two.
    pub table: Option<String>,
    pub field: Field,
    /// Whether it has to be named with its table, as those two then have.
    pub needs_table: bool,
}

impl Scope {
    pub fn of(columns: Vec<Visible>) -> Self {
        Self { columns, aggregates: None }
    }
}

impl Visible {
    pub fn all_of(table: Option<&str>, fields: impl IntoIterator<Item = Field>) -> Vec<Self> {
        fields.into_iter().map(|field| Self { table: table.map(str::to_owned), field, needs_table: false }).collect()
    }

    pub fn is_in(&self, table: Option<&str>) -> bool {
        if table.is_some() { self.table.as_deref() == table } else { !self.needs_table }
    }
}

/// The position of the one column that a name can mean, if there is any.
pub fn find(columns: &[Visible], table: Option<&str>, name: &str) -> Result<Option<usize>> {
    let mut found = (0..columns.len()).filter(|&at| columns[at].field.name == name && columns[at].is_in(table));
    match (found.next(), found.next()) {
        (Some(_), Some(_)) => Err(Error::new(SqlState::AMBIGUOUS_COLUMN, format!("column {name:?} is ambiguous"))),
        (first, _) => Ok(first),
    }
}

pub fn no_table(table: &str) -> Error {
    Error::new(SqlState::UNDEFINED_TABLE, format!("no table is called {table:?} in this part of the statement"))
}

pub fn no_column(name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_COLUMN, format!("column {name:?} does not exist"))
}

impl Binder<'_> {
    pub(super) fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("the outermost scope stays")
    }

    pub(super) fn within<T>(
        &mut self,
        columns: Vec<Visible>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Vec<Visible>)> {
        self.scopes.push(Scope::of(columns));
        let bound = bind(self)?;
        Ok((bound, self.scopes.pop().unwrap_or_default().columns))
    }

    pub(super) fn visible_columns(&self, table: &Table, alias: &str, first: Register, names: &Names) -> Vec<Visible> {
        let field = |(name, position): &(String, usize)| {
            let kind = table.columns.get(*position)?.kind;
            Some(Field { name: name.clone(), kind, value: Expr::column(first + position) })
        };
        Visible::all_of(Some(alias), names.iter().filter_map(field))
    }

    /// Looks from the innermost scope outwards.
    pub(super) fn column(&mut self, table: Option<&str>, name: &str) -> Result<Option<Typed>> {
        for scope in self.scopes.iter().rev() {
            if let Some(at) = find(&scope.columns, table, name)? {
                let Field { kind, value, .. } = scope.columns[at].field.clone();
                return Ok(Some(Typed { expr: self.repeat(&value)?, kind }));
            }
            if let Some(table) = table.filter(|_| scope.columns.iter().any(|it| it.is_in(table))) {
                return Err(no_column(&format!("{table}.{name}")));
            }
        }
        Ok(None)
    }
}
