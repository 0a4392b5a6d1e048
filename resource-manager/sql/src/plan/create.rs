//! Turns CREATE TABLE into a table's definition.

use sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use sqlparser::ast::{self, ColumnOption, TableConstraint};
use unanim_proto::{Error, SqlState};

use super::{Binder, refuse};
use crate::catalog::{Check, Column, Definition};
use crate::parse::{name_of, simple_name};
use crate::types::Type;
use crate::{Result, unsupported};

const COLUMNS_MAX: usize = 1_600;
const NAME_BYTES_MAX: usize = 255;

pub fn define(mut create: ast::CreateTable) -> Result<Definition> {
    let (columns, constraints) = (std::mem::take(&mut create.columns), std::mem::take(&mut create.constraints));
    if create != CreateTableBuilder::new(create.name.clone()).if_not_exists(create.if_not_exists).build() {
        return Err(unsupported(format_args!("an option in {create}")));
    }
    let name = checked_name(simple_name(&create.name)?)?;
    if !(1..=COLUMNS_MAX).contains(&columns.len()) {
        let sqlstate = if columns.is_empty() { SqlState::INVALID_TABLE } else { SqlState::LIMIT_EXCEEDED };
        return Err(Error::new(sqlstate, format!("a table has 1 to {COLUMNS_MAX} columns")));
    }
    let key_name = format!("{name}_pkey");
    let mut table = Definition { name, columns: Vec::new(), key: Vec::new(), key_name, checks: Vec::new() };

    // A check may name any column, so checks wait until all are known.
    let mut checks = Vec::new();
    for column in &columns {
        let name = checked_name(name_of(&column.name))?;
        if table.column(&name).is_ok() {
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, format!("column {name:?} is defined twice")));
        }
        let not_null = column.options.iter().any(|it| it.option == ColumnOption::NotNull);
        table.columns.push(Column { name: name.clone(), kind: Type::named(&column.data_type)?, not_null });
        for ast::ColumnOptionDef { name: given, option } in &column.options {
            match option {
                ColumnOption::Null if not_null => {
                    return Err(Error::new(SqlState::SYNTAX, format!("column {name:?} is both NULL and NOT NULL")));
                }
                ColumnOption::Null | ColumnOption::NotNull => {}
                ColumnOption::PrimaryKey(key) => set_key(&mut table, key, given.as_ref(), std::slice::from_ref(&name))?,
                ColumnOption::Check(check) => {
                    checks
                        .push((given.as_ref().map_or_else(|| format!("{}_{name}_check", table.name), name_of), check));
                }
                other => return Err(unsupported(format_args!("the column option {other}"))),
            }
        }
    }
    for constraint in &constraints {
        match constraint {
            TableConstraint::PrimaryKey(key) => {
                let names = key.columns.iter().map(key_column).collect::<Result<Vec<_>>>()?;
                set_key(&mut table, key, key.name.as_ref(), &names)?;
            }
            TableConstraint::Check(check) => {
                checks.push((check.name.as_ref().map_or_else(|| format!("{}_check", table.name), name_of), check));
            }
            other => return Err(unsupported(format_args!("the constraint {other}"))),
        }
    }
    table.checks = checks.into_iter().map(|(name, check)| bind_check(&table, name, check)).collect::<Result<_>>()?;
    Ok(table)
}

fn checked_name(name: String) -> Result<String> {
    if (1..=NAME_BYTES_MAX).contains(&name.len()) {
        Ok(name)
    } else {
        Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a name has 1 to {NAME_BYTES_MAX} bytes")))
    }
}

fn key_column(column: &ast::IndexColumn) -> Result<String> {
    match &column.column.expr {
        ast::Expr::Identifier(name) if column.to_string() == name.to_string() => Ok(name_of(name)),
        _ => Err(unsupported(format_args!("the key column {column}"))),
    }
}

fn set_key(
    table: &mut Definition,
    key: &ast::PrimaryKeyConstraint,
    name: Option<&ast::Ident>,
    columns: &[String],
) -> Result<()> {
    let has_options = key.index_name.is_some() || key.index_type.is_some() || !key.index_options.is_empty();
    refuse(&[
        (key.characteristics.is_some(), "a deferrable key"),
        (has_options || !key.include.is_empty(), "an index option"),
    ])?;
    if !table.key.is_empty() {
        return Err(Error::new(SqlState::INVALID_TABLE, format!("table {:?} has two primary keys", table.name)));
    }
    for name in columns {
        let column = table.column(name)?;
        if table.key.contains(&column) {
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, format!("column {name:?} is in the key twice")));
        }
        table.columns[column].not_null = true;
        table.key.push(column);
    }
    if let Some(name) = name {
        table.key_name = name_of(name);
    }
    Ok(())
}

fn bind_check(table: &Definition, name: String, check: &ast::CheckConstraint) -> Result<Check> {
    refuse(&[(check.enforced == Some(false), "NOT ENFORCED"), (check.no_inherit, "NO INHERIT")])?;
    let mut binder = Binder::over(table, &table.name);
    let condition = binder.value_of(Type::Boolean, "the condition of CHECK", &check.expr)?;
    if !binder.slots.is_empty() {
        return Err(Error::new(SqlState::UNDEFINED_PARAMETER, "a CHECK constraint cannot have parameters"));
    }
    Ok(Check { name, text: check.expr.to_string(), condition })
}
