//! From a syntax tree to a plan. A clause that was parsed is honoured or refused, never ignored.

mod bind;
mod create;
mod select;
mod write;

use std::sync::Arc;
use std::time::Duration;

use sqlparser::ast;
use unanim_engine::{Mode, Purpose};
use unanim_proto::{Error, SqlState, Value};

pub use self::bind::Aggregate;
use self::bind::{Binder, Slot};
pub use self::select::{Select, SortKey};
use crate::catalog::{Catalog, Table};
use crate::expr::Expr;
use crate::parse::{Parsed, name_of, simple_name};
use crate::schema::{Change, SchemaChange};
use crate::types::Type;
use crate::{Result, Statement, unsupported};

/// A planned statement that runs within a transaction.
#[derive(Debug)]
pub struct Query {
    /// Kept so that it can be planned again if its table is replaced.
    pub(crate) sql: String,
    pub(crate) tables: Vec<TableUse>,
    slots: Vec<Slot>,
    pub(crate) wait: WaitClause,
    pub(crate) action: Action,
}

#[derive(Debug)]
pub struct TableUse {
    pub(crate) table: Arc<Table>,
    /// What the statement calls it.
    pub alias: String,
    pub(crate) purpose: Purpose,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum WaitClause {
    #[default]
    None,
    For(Duration),
    SkipLocked,
}

#[derive(Debug)]
pub enum Action {
    Select(Select),
    /// Each row has an expression for every column.
    Insert(Vec<Vec<Expr>>),
    Update {
        filter: Option<Expr>,
        assignments: Vec<(usize, Expr)>,
    },
    Delete {
        filter: Option<Expr>,
    },
    Lock(Mode),
}

impl TableUse {
    pub fn name(&self) -> &str {
        &self.table.definition.name
    }
}

impl Query {
    fn new(table: Option<TableUse>, binder: Binder, action: Action) -> Self {
        let (tables, slots) = (table.into_iter().collect(), binder.slots);
        Self { sql: String::new(), tables, slots, wait: WaitClause::None, action }
    }

    pub fn tables(&self) -> &[TableUse] {
        &self.tables
    }

    /// Whether it is a SELECT without a locking clause.
    pub fn only_reads(&self) -> bool {
        matches!(self.action, Action::Select(_)) && self.tables.iter().all(|it| it.purpose == Purpose::Read)
    }

    /// Whether it changes rows, or locks them in order to.
    pub fn writes(&self) -> bool {
        match self.action {
            Action::Lock(mode) => !matches!(mode, Mode::RowShare | Mode::Share),
            _ => self.tables.iter().any(|it| matches!(it.purpose, Purpose::Write | Purpose::ForUpdate)),
        }
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.tables.iter().any(|it| it.table.is_dropped())
    }

    /// Converts the caller's parameters to the types of their places, in the order that expressions index them by.
    pub(crate) fn convert(&self, parameters: &[Value]) -> Result<Vec<Value>> {
        expect_parameters(self.slots.iter().map(|slot| slot.index + 1).max().unwrap_or(0), parameters)?;
        let convert = |&Slot { index, kind }: &Slot| {
            let value = parameters[index].clone();
            let Some(kind) = kind else { return Ok(value) };
            kind.accept(value).map_err(|error| error.leading_to(error.sqlstate(), &format!("parameter ${}", index + 1)))
        };
        self.slots.iter().map(convert).collect()
    }
}

pub fn expect_parameters(needed: usize, given: &[Value]) -> Result<()> {
    if needed != given.len() {
        let message = format!("the statement takes {needed} parameters, but {} were given", given.len());
        return Err(Error::new(SqlState::UNDEFINED_PARAMETER, message));
    }
    Ok(())
}

pub fn plan(catalog: &Catalog, sql: &str, parsed: Parsed) -> Result<Statement> {
    let schema = |change| Ok(Statement::Schema(SchemaChange(change)));
    let query = match parsed {
        Parsed::Control(control) => return Ok(Statement::Control(control)),
        Parsed::LockTable { tables, mode, wait } => {
            let resolve = |alias: String| Ok(TableUse { table: catalog.get(&alias)?, alias, purpose: Purpose::Read });
            let tables = tables.into_iter().map(resolve).collect::<Result<_>>()?;
            let wait = wait.map_or(WaitClause::None, WaitClause::For);
            Query { tables, wait, ..Query::new(None, Binder::default(), Action::Lock(mode)) }
        }
        Parsed::Tree { statement, wait } => match *statement {
            ast::Statement::Query(query) => select::plan(catalog, &query, wait)?,
            ast::Statement::Insert(insert) => write::insert(catalog, &insert)?,
            ast::Statement::Update(update) => write::update(catalog, &update)?,
            ast::Statement::Delete(delete) => write::delete(catalog, &delete)?,
            ast::Statement::CreateTable(create) => {
                let if_not_exists = create.if_not_exists;
                return schema(Change::Create {
                    definition: Arc::new(create::define(create)?),
                    sql: sql.into(),
                    if_not_exists,
                });
            }
            // Nothing can depend on a table, so CASCADE and RESTRICT come to the same.
            ast::Statement::Drop {
                object_type: ast::ObjectType::Table,
                if_exists,
                names,
                temporary: false,
                table: None,
                ..
            } => {
                return schema(Change::Drop {
                    names: names.iter().map(simple_name).collect::<Result<_>>()?,
                    if_exists,
                });
            }
            other => {
                let text = other.to_string();
                let keywords =
                    text.split(' ').take(3).take_while(|word| word.bytes().all(|it| it.is_ascii_uppercase()));
                return Err(unsupported(format_args!("the statement {}", keywords.collect::<Vec<_>>().join(" "))));
            }
        },
    };
    Ok(Statement::Query(Arc::new(Query { sql: sql.to_owned(), ..query })))
}

/// Fails on the first clause that is present.
fn refuse(clauses: &[(bool, &str)]) -> Result<()> {
    clauses.iter().find(|(present, _)| *present).map_or(Ok(()), |(_, name)| Err(unsupported(name)))
}

fn one_table(catalog: &Catalog, from: &[ast::TableWithJoins], purpose: Purpose) -> Result<TableUse> {
    let [ast::TableWithJoins { relation, joins }] = from else { return Err(unsupported("a join")) };
    let ast::TableFactor::Table {
        name,
        alias,
        args: None,
        with_hints,
        version: None,
        with_ordinality: false,
        partitions,
        json_path: None,
        sample: None,
        index_directives,
        inheritance: None,
    } = relation
    else {
        return Err(unsupported(format_args!("FROM {relation}")));
    };
    refuse(&[
        (!joins.is_empty(), "a join"),
        (!with_hints.is_empty() || !index_directives.is_empty(), "a table hint"),
        (!partitions.is_empty(), "PARTITION"),
        (alias.as_ref().is_some_and(|it| !it.columns.is_empty() || it.at.is_some()), "renaming columns in an alias"),
    ])?;
    let name = simple_name(name)?;
    Ok(TableUse {
        table: catalog.get(&name)?,
        alias: alias.as_ref().map_or(name, |alias| name_of(&alias.name)),
        purpose,
    })
}

fn filter(binder: &mut Binder, condition: Option<&ast::Expr>) -> Result<Option<Expr>> {
    condition.map(|condition| binder.value_of(Type::Boolean, "the condition of WHERE", condition)).transpose()
}
