//! The table that a statement writes, which it may name through simple views.

use std::sync::Arc;

use sqlparser::ast;
use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState};

use super::from::plain_table;
use super::scope::{Visible, find, no_column};
use super::{Binder, refuse, syntax};
use crate::catalog::{Names, Relation, Table, View};
use crate::expr::Expr;
use crate::parse::name_of;
use crate::plan::{Logical, Source, Use, WaitClause};
use crate::{Result, unsupported};

#[derive(Clone)]
pub struct Target {
    pub source: Arc<Source>,
    /// Under the names that the statement knows.
    pub columns: Vec<Visible>,
    /// If it is named through views, the conditions of those.
    pub through_view: Option<Vec<Expr>>,
    /// If it is a view whose triggers do the work, its rows.
    pub instead: Option<Logical>,
}

impl Target {
    /// The positions in the table that `count` values go to.
    pub fn positions(&self, names: &[ast::ObjectName], count: usize) -> Result<Vec<usize>> {
        let column = |name: &ast::ObjectName| {
            // MySQL and Oracle may put the table before it.
            let found = match &name.0.iter().filter_map(|it| it.as_ident()).map(name_of).collect::<Vec<_>>()[..] {
                [column] => find(&self.columns, None, column)?,
                [table, column] => find(&self.columns, Some(table), column)?,
                _ => None,
            };
            found.map(|at| &self.columns[at]).ok_or_else(|| no_column(&name.to_string()))
        };
        let mut columns = names.iter().map(column).collect::<Result<Vec<_>>>()?;
        if names.is_empty() {
            columns.extend(self.columns.iter().take(count));
        }
        if columns.len() != count {
            return Err(syntax(format!("{count} values are given for {} columns", columns.len())));
        }
        let mut positions = Vec::new();
        for Visible { field, .. } in columns {
            let computed = || unsupported(format_args!("writing to the computed column {:?} of a view", field.name));
            let register =
                field.value.as_column().filter(|it| self.source.columns().contains(it)).ok_or_else(computed)?;
            if positions.contains(&(register - self.source.first)) {
                return Err(Error::new(SqlState::DUPLICATE_COLUMN, format!("column {:?} is named twice", field.name)));
            }
            positions.push(register - self.source.first);
        }
        Ok(positions)
    }
}

impl Binder<'_> {
    pub(super) fn target_factor(&mut self, factor: &ast::TableFactor) -> Result<Target> {
        let (name, alias) = plain_table(factor)?;
        refuse(&[(
            alias.as_ref().is_some_and(|it| !it.columns.is_empty()),
            "renaming the columns of a table that is written",
        )])?;
        self.target(&name, alias.as_ref().map(|it| name_of(&it.name)))
    }

    pub(super) fn target(&mut self, name: &str, alias: Option<String>) -> Result<Target> {
        let ((relation, names), alias) = (self.resolve(name)?, alias.unwrap_or_else(|| name.to_owned()));
        let (purpose, wait) = (Purpose::Write, WaitClause::None);
        self.uses.push(Use {
            relation: relation.clone(),
            alias: self.view.is_none().then(|| alias.clone()),
            purpose,
            wait,
        });
        match &relation {
            Relation::Table(table) => self.table_target(table, &alias, &names),
            Relation::View(view) if self.has_instead_trigger(view) => self.instead_target(view, &alias, &names),
            Relation::View(view) => self.inside(view, |binder, query| binder.view_target(view, query, &alias, names)),
            Relation::Sequence(_) | Relation::Routine(_) => Err(relation.is_not_a("table")),
        }
    }

    pub(super) fn table_target(&mut self, table: &Arc<Table>, alias: &str, names: &Names) -> Result<Target> {
        let source = self.source(table, alias, Purpose::Write, WaitClause::None)?;
        Ok(Target {
            columns: self.visible_columns(table, alias, source.first, names),
            source,
            through_view: None,
            instead: None,
        })
    }

    /// Each row of the view must be one row of one table.
    fn view_target(&mut self, view: &View, query: &ast::Query, alias: &str, names: Names) -> Result<Target> {
        let too_complex =
            || unsupported(format_args!("writing through {:?}, which is no plain view of one table,", view.name));
        let is_plain = |select: &&ast::Select| {
            let is_whole = query.with.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
            let is_ungrouped = matches!(&select.group_by, ast::GroupByExpr::Expressions(keys, _) if keys.is_empty());
            let is_of_one =
                matches!(&select.from[..], [only] if only.joins.is_empty() && plain_table(&only.relation).is_ok());
            is_whole && is_ungrouped && is_of_one && select.having.is_none() && select.distinct.is_none()
        };
        let select = query.body.as_select().filter(is_plain).ok_or_else(too_complex)?;
        let Target { source, columns, through_view, instead } = self.target_factor(&select.from[0].relation)?;
        let bound = self.within(columns, |binder| {
            Ok((binder.conditions(select.selection.as_ref(), "WHERE")?, binder.fields(&select.projection)?))
        });
        let ((conditions, fields), _) =
            bound.map_err(|error| if error.sqlstate() == SqlState::GROUPING { too_complex() } else { error })?;
        let renamed = fields.into_iter().zip(names).map(|(field, (name, _))| crate::plan::Field { name, ..field });
        let through_view = Some([through_view.unwrap_or_default(), conditions].concat());
        Ok(Target { source, columns: Visible::all_of(Some(alias), renamed), through_view, instead })
    }
}
