use std::time::Duration;

use sqlparser::ast;
use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState};

use super::{Action, Aggregate, Binder, Query, WaitClause, filter, one_table, refuse};
use crate::catalog::Catalog;
use crate::expr::Expr;
use crate::parse::{name_of, simple_name};
use crate::types::Type;
use crate::{Result, unsupported};

const OUTPUTS_MAX: usize = 2_000;

#[derive(Debug)]
pub struct Select {
    pub filter: Option<Expr>,
    /// If there are any, they make one row, and `outputs` are computed from that.
    pub aggregates: Vec<Aggregate>,
    pub names: Vec<String>,
    /// One for each name, and then those that are only sorted by.
    pub outputs: Vec<Expr>,
    /// Empty also if the order of the primary key will do.
    pub order: Vec<SortKey>,
    pub offset: Option<Expr>,
    pub limit: Option<Expr>,
}

#[derive(Debug, Clone, Copy)]
pub struct SortKey {
    /// An index into the outputs.
    pub output: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

pub fn plan(catalog: &Catalog, query: &ast::Query, wait: Option<Duration>) -> Result<Query> {
    let select = plain_select(query)?;
    let (purpose, wait) = locking(&query.locks, wait)?;
    let table = (!select.from.is_empty()).then(|| one_table(catalog, &select.from, purpose)).transpose()?;
    let definition = table.as_ref().map(|it| it.table.definition.clone());

    let mut binder = Binder::default();
    let [offset, limit] =
        limits(query)?.map(|it| it.map(|it| binder.value_of(Type::BigInt, "LIMIT or OFFSET", it)).transpose());
    binder.table = definition.as_deref().zip(table.as_ref().map(|it| it.alias.clone()));
    let filter = filter(&mut binder, select.selection.as_ref())?;

    binder.aggregates = Some(Vec::new());
    let (mut names, mut outputs) = (Vec::new(), Vec::new());
    for item in &select.projection {
        for (name, output) in project(&mut binder, item)? {
            names.push(name);
            outputs.push(output);
        }
        if names.len() > OUTPUTS_MAX {
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a result may have {OUTPUTS_MAX} columns")));
        }
    }
    let order = order_by(query)?.iter().map(|item| sort_key(&mut binder, &names, &mut outputs, item));
    let mut order = order.collect::<Result<Vec<_>>>()?;

    let aggregates = binder.aggregates.take().unwrap_or_default();
    if let Some(column) = binder.bare_column.as_ref().filter(|_| !aggregates.is_empty()) {
        return Err(Error::new(SqlState::GROUPING, format!("column {column:?} must be within an aggregate")));
    }
    let key = definition.as_ref().map_or(&[][..], |definition| &definition.key);
    let follows_key = |(it, column): (&SortKey, &usize)| {
        !it.descending && matches!(outputs[it.output], Expr::Column(c) if c == *column)
    };
    if !aggregates.is_empty() || (!key.is_empty() && order.iter().zip(key).all(follows_key)) {
        order.clear();
    }
    let select = Select { filter, aggregates, names, outputs, order, offset: offset?, limit: limit? };
    Ok(Query { wait, ..Query::new(table, binder, Action::Select(select)) })
}

/// Refuses the clauses that no statement may have, whether it is a SELECT or the VALUES of an INSERT.
pub fn refuse_extensions(query: &ast::Query) -> Result<()> {
    refuse(&[
        (query.with.is_some(), "WITH"),
        (query.for_clause.is_some() || query.format_clause.is_some(), "choosing an output format"),
        (query.settings.is_some(), "SETTINGS"),
        (!query.pipe_operators.is_empty(), "a pipe operator"),
    ])
}

fn plain_select(query: &ast::Query) -> Result<&ast::Select> {
    refuse_extensions(query)?;
    let select = match &*query.body {
        ast::SetExpr::Select(select) => select,
        ast::SetExpr::SetOperation { op, .. } => return Err(unsupported(op)),
        other => return Err(unsupported(format_args!("the query {other}"))),
    };
    let ungrouped =
        matches!(&select.group_by, ast::GroupByExpr::Expressions(by, with) if by.is_empty() && with.is_empty());
    refuse(&[
        (select.distinct.as_ref().is_some_and(|it| *it != ast::Distinct::All), "DISTINCT"),
        (!ungrouped, "GROUP BY"),
        (select.having.is_some(), "HAVING"),
        (select.into.is_some(), "SELECT INTO"),
        (select.top.is_some(), "TOP"),
        (select.exclude.is_some(), "EXCLUDE"),
        (select.prewhere.is_some(), "PREWHERE"),
        (select.qualify.is_some(), "QUALIFY"),
        (!select.named_window.is_empty(), "WINDOW"),
        (!select.lateral_views.is_empty(), "LATERAL VIEW"),
        (!select.connect_by.is_empty(), "CONNECT BY"),
        (!select.cluster_by.is_empty(), "CLUSTER BY"),
        (!select.distribute_by.is_empty(), "DISTRIBUTE BY"),
        (!select.sort_by.is_empty(), "SORT BY"),
        (select.select_modifiers.is_some() || select.value_table_mode.is_some(), "a modifier of SELECT"),
        (select.projection.is_empty(), "a SELECT of no columns"),
    ])?;
    Ok(select)
}

fn locking(clauses: &[ast::LockClause], wait: Option<Duration>) -> Result<(Purpose, WaitClause)> {
    let clause = match clauses {
        [] => return Ok((Purpose::Read, WaitClause::None)),
        [clause] if clause.of.is_none() => clause,
        [_] => return Err(unsupported("OF in a locking clause")),
        _ => return Err(unsupported("more than one locking clause")),
    };
    let wait = match (&clause.nonblock, wait) {
        (None, wait) => wait.map_or(WaitClause::None, WaitClause::For),
        (Some(ast::NonBlock::Nowait), None) => WaitClause::For(Duration::ZERO),
        (Some(ast::NonBlock::SkipLocked), None) => WaitClause::SkipLocked,
        (Some(other), Some(_)) => {
            return Err(Error::new(SqlState::SYNTAX, format!("WAIT and {other} exclude each other")));
        }
    };
    match clause.lock_type {
        ast::LockType::Update => Ok((Purpose::ForUpdate, wait)),
        ast::LockType::Share => Ok((Purpose::ForShare, wait)),
    }
}

/// The offset and the limit.
fn limits(query: &ast::Query) -> Result<[Option<&ast::Expr>; 2]> {
    refuse(&[(query.fetch.is_some(), "FETCH FIRST")])?;
    match &query.limit_clause {
        None => Ok([None, None]),
        Some(ast::LimitClause::OffsetCommaLimit { offset, limit }) => Ok([Some(offset), Some(limit)]),
        Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) => {
            refuse(&[(!limit_by.is_empty(), "LIMIT BY")])?;
            Ok([offset.as_ref().map(|offset| &offset.value), limit.as_ref()])
        }
    }
}

fn project(binder: &mut Binder, item: &ast::SelectItem) -> Result<Vec<(String, Expr)>> {
    let (qualifier, options) = match item {
        ast::SelectItem::UnnamedExpr(expr) => return Ok(vec![(output_name(expr), binder.value(expr)?)]),
        ast::SelectItem::ExprWithAlias { expr, alias } => return Ok(vec![(name_of(alias), binder.value(expr)?)]),
        ast::SelectItem::Wildcard(options) => (None, options),
        ast::SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
            (Some(simple_name(name)?), options)
        }
        other => return Err(unsupported(other)),
    };
    refuse(&[(*options != ast::WildcardAdditionalOptions::default(), "a clause after *")])?;
    let table = binder.table(qualifier.as_deref())?;
    let table = table.ok_or_else(|| Error::new(SqlState::SYNTAX, "SELECT * needs a table"))?;
    binder.bare_column = table.columns.first().map(|column| column.name.clone());
    Ok(table.columns.iter().enumerate().map(|(index, column)| (column.name.clone(), Expr::Column(index))).collect())
}

fn output_name(expr: &ast::Expr) -> String {
    let name = match expr {
        ast::Expr::Identifier(name) => Some(name_of(name)),
        ast::Expr::CompoundIdentifier(parts) => parts.last().map(name_of),
        ast::Expr::Function(function) => simple_name(&function.name).ok(),
        ast::Expr::Nested(inner) => Some(output_name(inner)),
        _ => None,
    };
    name.unwrap_or_else(|| "?column?".to_owned())
}

fn order_by(query: &ast::Query) -> Result<&[ast::OrderByExpr]> {
    match &query.order_by {
        None => Ok(&[]),
        Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(items), interpolate: None }) => Ok(items),
        Some(other) => Err(unsupported(other)),
    }
}

/// A number or a bare name means an output, if there is one. Anything else becomes a hidden output.
fn sort_key(
    binder: &mut Binder,
    names: &[String],
    outputs: &mut Vec<Expr>,
    item: &ast::OrderByExpr,
) -> Result<SortKey> {
    let using = matches!(item.options.sort, Some(ast::OrderBySort::Using(_)));
    refuse(&[(using, "ORDER BY … USING"), (item.with_fill.is_some(), "WITH FILL")])?;
    let named = match &item.expr {
        ast::Expr::Identifier(name) => names.iter().position(|it| *it == name_of(name)),
        ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => {
            let position = digits.parse::<usize>().ok().filter(|position| (1..=names.len()).contains(position));
            let missing =
                || Error::new(SqlState::UNDEFINED_COLUMN, format!("ORDER BY {digits}: there is no such column"));
            Some(position.ok_or_else(missing)? - 1)
        }
        _ => None,
    };
    if named.is_none() {
        outputs.push(binder.value(&item.expr)?);
    }
    let descending = item.options.sort == Some(ast::OrderBySort::Desc);
    let nulls_first = item.options.nulls_first.unwrap_or(descending);
    Ok(SortKey { output: named.unwrap_or(outputs.len() - 1), descending, nulls_first })
}
