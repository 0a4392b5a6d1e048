//! Plans INSERT, UPDATE and DELETE.

use sqlparser::ast;
use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState, Value};

use super::{Action, Binder, Query, TableUse, filter, one_table, refuse, select};
use crate::catalog::{Catalog, Definition};
use crate::expr::Expr;
use crate::parse::simple_name;
use crate::{Result, unsupported};

/// Bounds the plan of an INSERT that names few columns of a wide table.
const INSERTED_VALUES_MAX: usize = 4_000_000;

pub fn insert(catalog: &Catalog, insert: &ast::Insert) -> Result<Query> {
    refuse(&[
        (
            insert.on.is_some() || insert.or.is_some() || insert.ignore || insert.replace_into,
            "handling conflicts in INSERT",
        ),
        (insert.returning.is_some() || insert.output.is_some(), "RETURNING"),
        (insert.overriding.is_some(), "OVERRIDING"),
        (insert.overwrite, "INSERT OVERWRITE"),
        (insert.by_name, "BY NAME"),
        (!insert.assignments.is_empty(), "INSERT … SET"),
        (insert.partitioned.is_some() || !insert.after_columns.is_empty(), "PARTITION"),
        (insert.table_alias.is_some() || insert.insert_alias.is_some(), "an alias in INSERT"),
        (
            insert.priority.is_some() || insert.settings.is_some() || insert.format_clause.is_some(),
            "a modifier of INSERT",
        ),
        (insert.multi_table_insert_type.is_some(), "an INSERT into several tables"),
    ])?;
    let ast::TableObject::TableName(name) = &insert.table else { return Err(unsupported(&insert.table)) };
    let source = insert.source.as_deref().ok_or_else(|| unsupported("DEFAULT VALUES"))?;
    let ast::SetExpr::Values(values) = &*source.body else { return Err(unsupported("INSERT … SELECT")) };
    select::refuse_extensions(source)?;
    let trimmed = source.order_by.is_some() || source.limit_clause.is_some() || source.fetch.is_some();
    refuse(&[(trimmed || !source.locks.is_empty(), "a clause after VALUES")])?;

    let alias = simple_name(name)?;
    let table = catalog.get(&alias)?;
    let columns = &table.definition.columns;
    if values.rows.len() * columns.len() > INSERTED_VALUES_MAX {
        return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("an INSERT may fill {INSERTED_VALUES_MAX} values")));
    }
    let mut targets = distinct_columns(&table.definition, &insert.columns)?;
    if targets.is_empty() {
        targets.extend((0..columns.len()).take(values.rows.first().map_or(0, |row| row.content.len())));
    }
    let mut binder = Binder::default();
    let bind_row = |given: &ast::Parens<Vec<ast::Expr>>| {
        if given.content.len() != targets.len() {
            let message =
                format!("a row of the INSERT has {} values for {} columns", given.content.len(), targets.len());
            return Err(Error::new(SqlState::SYNTAX, message));
        }
        let mut row: Vec<_> = columns.iter().map(|_| Expr::Literal(Value::Null)).collect();
        for (&target, value) in targets.iter().zip(&given.content) {
            row[target] = binder.assigned_to(&columns[target], value)?;
        }
        Ok(row)
    };
    let rows = values.rows.iter().map(bind_row).collect::<Result<_>>()?;
    Ok(Query::new(Some(TableUse { table, alias, purpose: Purpose::Write }), binder, Action::Insert(rows)))
}

pub fn update(catalog: &Catalog, update: &ast::Update) -> Result<Query> {
    refuse(&[
        (update.from.is_some(), "UPDATE … FROM"),
        (update.returning.is_some() || update.output.is_some(), "RETURNING"),
        (!update.order_by.is_empty() || update.limit.is_some(), "ORDER BY or LIMIT in UPDATE"),
        (update.or.is_some() || update.on_cluster.is_some() || update.settings.is_some(), "a modifier of UPDATE"),
    ])?;
    let table = one_table(catalog, std::slice::from_ref(&update.table), Purpose::Write)?;
    let definition = table.table.definition.clone();
    let names = update.assignments.iter().map(|assignment| match &assignment.target {
        ast::AssignmentTarget::ColumnName(name) => Ok(name),
        ast::AssignmentTarget::Tuple(_) => Err(unsupported("assigning to several columns at once")),
    });
    let targets = distinct_columns(&definition, names.collect::<Result<Vec<_>>>()?)?;

    let mut binder = Binder::over(&definition, &table.alias);
    let bind = |(target, it): (usize, &ast::Assignment)| {
        Ok((target, binder.assigned_to(&definition.columns[target], &it.value)?))
    };
    let assignments = targets.into_iter().zip(&update.assignments).map(bind).collect::<Result<_>>()?;
    let filter = filter(&mut binder, update.selection.as_ref())?;
    Ok(Query::new(Some(table), binder, Action::Update { filter, assignments }))
}

pub fn delete(catalog: &Catalog, delete: &ast::Delete) -> Result<Query> {
    refuse(&[
        (delete.using.is_some() || !delete.tables.is_empty(), "a DELETE over several tables"),
        (delete.returning.is_some() || delete.output.is_some(), "RETURNING"),
        (!delete.order_by.is_empty() || delete.limit.is_some(), "ORDER BY or LIMIT in DELETE"),
        (delete.on_cluster.is_some() || delete.settings.is_some(), "a modifier of DELETE"),
    ])?;
    let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) = &delete.from;
    let table = one_table(catalog, from, Purpose::Write)?;
    let definition = table.table.definition.clone();
    let mut binder = Binder::over(&definition, &table.alias);
    let filter = filter(&mut binder, delete.selection.as_ref())?;
    Ok(Query::new(Some(table), binder, Action::Delete { filter }))
}

fn distinct_columns<'a>(
    table: &Definition,
    names: impl IntoIterator<Item = &'a ast::ObjectName>,
) -> Result<Vec<usize>> {
    let mut columns = Vec::new();
    for name in names {
        let name = simple_name(name)?;
        let column = table.column(&name)?;
        if columns.contains(&column) {
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, format!("column {name:?} is given twice")));
        }
        columns.push(column);
    }
    Ok(columns)
}
