//! The FROM clause: tables, views, derived tables and joins.

use std::mem;
use std::sync::Arc;

use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableFactor};
use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState};

use super::call::plain_arguments;
use super::coerce::{common_type, comparable, no_operator, unify};
use super::query::LockRequest;
use super::scope::{Scope, Visible, find, no_column};
use super::{Binder, Bound, Typed, refuse, syntax, too_large};
use crate::catalog::{Names, Relation, Table, View};
use crate::expr::{Comparison, Expr, Op, Register};
use crate::parse::{self, name_of, simple_name};
use crate::plan::{Field, JoinKind, Logical, Operator, RELATIONS_MAX, Source, Use, WaitClause};
use crate::value::Type;
use crate::{Result, unsupported};

/// Some part of a FROM clause.
pub struct From {
    pub logical: Logical,
    pub columns: Vec<Visible>,
    /// The tables that it names itself.
    pub sources: Vec<Arc<Source>>,
}

/// Gives columns the names in an alias such as `t (a, b)`.
pub fn rename<'f>(fields: impl IntoIterator<Item = &'f mut Field>, alias: &ast::TableAlias) -> Result<()> {
    refuse(&[(alias.at.is_some() || alias.columns.iter().any(|it| it.data_type.is_some()), "a type in an alias")])?;
    let mut fields = fields.into_iter();
    for column in &alias.columns {
        let excess =
            || Error::new(SqlState::INVALID_REFERENCE, format!("{} names more columns than there are", alias.name));
        fields.next().ok_or_else(excess)?.name = name_of(&column.name);
    }
    Ok(())
}

impl From {
    pub fn unit() -> Self {
        Self::of(Bound { logical: Logical::unit(), fields: Vec::new() }, None)
    }

    fn of(bound: Bound, name: Option<&str>) -> Self {
        Self { logical: bound.logical, columns: Visible::all_of(name, bound.fields), sources: Vec::new() }
    }
}

impl Binder<'_> {
    pub(super) fn from(&mut self, items: &[ast::TableWithJoins], locks: &[LockRequest]) -> Result<Option<From>> {
        let mut from = None;
        for item in items {
            let next = self.joins(item, locks)?;
            from = Some(match from {
                Some(earlier) => self.join(earlier, JoinKind::Inner, next, &JoinConstraint::None)?,
                None => next,
            });
        }
        Ok(from)
    }

    /// In `FOR UPDATE OF`, Oracle names a column in place of its table.
    pub(super) fn table_to_lock(&self, items: &[ast::TableWithJoins], name: &str) -> String {
        let factors =
            items.iter().flat_map(|it| [&it.relation].into_iter().chain(it.joins.iter().map(|it| &it.relation)));
        let mut owners = Vec::new();
        for factor in factors {
            let Ok((table, alias)) = plain_table(factor) else { return name.to_owned() };
            let called = alias.as_ref().map_or_else(|| table.clone(), |it| name_of(&it.name));
            if called == name {
                return called;
            }
            if self.resolve(&table).is_ok_and(|(_, columns)| columns.iter().any(|(it, _)| it == name)) {
                owners.push(called);
            }
        }
        owners.pop().filter(|_| owners.is_empty()).unwrap_or_else(|| name.to_owned())
    }

    fn joins(&mut self, item: &ast::TableWithJoins, locks: &[LockRequest]) -> Result<From> {
        let mut left = self.factor(&item.relation, locks)?;
        for join in &item.joins {
            let (kind, constraint, is_right) = match &join.join_operator {
                JoinOperator::CrossJoin(it @ JoinConstraint::None) => (JoinKind::Inner, it, false),
                JoinOperator::Join(it) | JoinOperator::Inner(it) => (JoinKind::Inner, it, false),
                JoinOperator::Left(it) | JoinOperator::LeftOuter(it) => (JoinKind::Left, it, false),
                JoinOperator::Right(it) | JoinOperator::RightOuter(it) => (JoinKind::Left, it, true),
                JoinOperator::FullOuter(it) => (JoinKind::Full, it, false),
                _ => return Err(unsupported(join.to_string().trim())),
            };
            if matches!(constraint, JoinConstraint::None) && !matches!(join.join_operator, JoinOperator::CrossJoin(_)) {
                return Err(syntax("JOIN needs ON or USING, or else the word CROSS"));
            }
            refuse(&[(join.global, "GLOBAL JOIN")])?;
            let right = self.factor(&join.relation, locks)?;
            left = self.join_sides([left, right], kind, is_right, constraint)?;
        }
        Ok(left)
    }

    pub(super) fn join(
        &mut self,
        left: From,
        kind: JoinKind,
        right: From,
        constraint: &JoinConstraint,
    ) -> Result<From> {
        self.join_sides([left, right], kind, false, constraint)
    }

    /// A right join is a left join of the sides swapped, with the columns as written.
    fn join_sides(
        &mut self,
        [mut left, mut right]: [From; 2],
        kind: JoinKind,
        is_right: bool,
        constraint: &JoinConstraint,
    ) -> Result<From> {
        self.spend_joins(1)?;
        if left.logical.width() + right.logical.width() > RELATIONS_MAX {
            return Err(too_large());
        }
        let mut tables: Vec<_> = right.columns.iter().filter_map(|it| it.table.as_ref()).collect();
        tables.dedup();
        if let Some(twice) = left.columns.iter().filter_map(|it| it.table.as_ref()).find(|it| tables.contains(it)) {
            return Err(Error::new(SqlState::DUPLICATE_ALIAS, format!("{twice:?} is named twice; give one an alias")));
        }
        let shared = match constraint {
            JoinConstraint::Using(names) => names.iter().map(simple_name).collect::<Result<_>>()?,
            JoinConstraint::Natural => {
                let names = left.columns.iter().filter(|it| !it.needs_table).map(|it| it.field.name.clone());
                names.filter(|name| right.columns.iter().any(|it| !it.needs_table && it.field.name == *name)).collect()
            }
            JoinConstraint::UsingAlias(..) => return Err(unsupported("an alias after USING")),
            JoinConstraint::On(_) | JoinConstraint::None => Vec::new(),
        };
        let (mut on, mut columns) = (Vec::new(), Vec::new());
        for name in shared {
            let mut side = |side: &mut From| {
                let at = find(&side.columns, None, &name)?.ok_or_else(|| no_column(&name))?;
                side.columns[at].needs_table = true;
                Ok::<_, Error>(Typed {
                    expr: self.repeat(&side.columns[at].field.value)?,
                    kind: side.columns[at].field.kind,
                })
            };
            let pair = [side(&mut left)?, side(&mut right)?];
            on.push(Expr::new(Op::Compare(Comparison::EQUAL), comparable(pair.clone())?));
            let (mut pair, common) = unify(pair.into(), "USING")?;
            let value =
                if kind == JoinKind::Full { Expr::new(Op::Coalesce, pair) } else { pair.remove(is_right.into()) };
            columns.push(Visible { table: None, field: Field { name, kind: common, value }, needs_table: false });
        }
        columns.extend(left.columns.into_iter().chain(right.columns));
        if let JoinConstraint::On(condition) = constraint {
            (on, columns) = self.within(columns, |binder| binder.conditions(Some(condition), "ON"))?;
        }
        let logical = if is_right {
            right.logical.join(kind, left.logical, on)
        } else {
            left.logical.join(kind, right.logical, on)
        };
        Ok(From { logical, columns, sources: [left.sources, right.sources].concat() })
    }

    pub(super) fn factor(&mut self, factor: &TableFactor, locks: &[LockRequest]) -> Result<From> {
        let lock_for = |name: Option<&str>| {
            let applies = locks.iter().filter(|lock| lock.of.is_none() || lock.of.as_deref() == name);
            applies
                .max_by_key(|lock| lock.purpose == Purpose::ForUpdate)
                .map(|lock| LockRequest { of: None, ..lock.clone() })
        };
        let (mut from, alias) = match factor {
            TableFactor::Derived { lateral: false, subquery, alias, sample: None } => {
                let bound = self.query(subquery, lock_for(alias.as_ref().map(|it| name_of(&it.name)).as_deref()))?;
                (From::of(self.as_table(bound)?, None), alias)
            }
            TableFactor::Derived { lateral: true, .. } | TableFactor::Function { lateral: true, .. } => {
                return Err(unsupported("LATERAL"));
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                (self.nested(1, |binder| binder.joins(table_with_joins, locks))?, alias)
            }
            TableFactor::Table {
                name,
                alias,
                args: Some(args),
                with_ordinality: false,
                sample: None,
                with_hints,
                ..
            } if with_hints.is_empty() => (self.series(&simple_name(name)?, args, alias.as_ref())?, alias),
            _ => {
                let (name, alias) = plain_table(factor)?;
                let called = alias.as_ref().map(|it| name_of(&it.name));
                (self.named_relation(&name, called.as_deref(), lock_for(called.as_deref().or(Some(&name))))?, alias)
            }
        };
        if let Some(alias) = alias {
            from.columns.retain(|it| !it.needs_table);
            from.columns.iter_mut().for_each(|it| it.table = Some(name_of(&alias.name)));
            rename(from.columns.iter_mut().map(|it| &mut it.field), alias)?;
        }
        Ok(from)
    }

    /// The relation that a name means, and its columns. In a view's query both are as they were when it was made.
    pub(super) fn resolve(&self, name: &str) -> Result<(Relation, Names)> {
        match self.view.as_ref().and_then(|view| view.sources.iter().find(|source| source.name == name)) {
            Some(source) => Ok((self.schema.referred(source.id)?.clone(), source.columns.clone())),
            None => self.schema.get(name).map(|relation| (relation.clone(), relation.names())),
        }
    }

    pub(super) fn note_named(&mut self, relation: &Relation, registers: Vec<Register>) {
        if self.view.is_none() {
            self.named.push((relation.clone(), registers));
        }
    }

    pub(super) fn named_relation(
        &mut self,
        name: &str,
        alias: Option<&str>,
        lock: Option<LockRequest>,
    ) -> Result<From> {
        if let Some(at) = self.ctes.iter().rposition(|cte| cte.name == name) {
            return Ok(From::of(self.cte(at)?, Some(name)));
        }
        let is_known = self
            .view
            .as_ref()
            .map_or(self.schema.find(name).is_some(), |it| it.sources.iter().any(|it| it.name == name));
        if name == "dual" && !is_known {
            let field = Field { name: "dummy".to_owned(), kind: Type::Text, value: Expr::constant("X") };
            return Ok(From::of(
                self.as_relation(Bound { logical: Logical::unit(), fields: vec![field] })?,
                Some(name),
            ));
        }
        let (relation, names) = self.resolve(name)?;
        let (alias, (purpose, wait)) = (
            alias.unwrap_or(name),
            lock.as_ref().map_or((Purpose::Read, WaitClause::None), |it| (it.purpose, it.wait)),
        );
        self.uses.push(Use {
            relation: relation.clone(),
            alias: self.view.is_none().then(|| alias.to_owned()),
            purpose,
            wait,
        });
        match &relation {
            Relation::Table(table) => {
                let source = self.source(table, alias, purpose, wait)?;
                self.note_named(&relation, source.columns().collect());
                let columns = self.visible_columns(table, alias, source.first, &names);
                Ok(From { logical: Logical::Scan(source.clone()), columns, sources: vec![source] })
            }
            Relation::View(view) => {
                self.note_named(&relation, Vec::new());
                let bound = self.inside(view, |binder, query| binder.query(query, lock))?;
                let mut bound = self.as_table(bound)?;
                bound.fields.truncate(names.len());
                bound.fields.iter_mut().zip(names).for_each(|(field, (name, _))| field.name = name);
                Ok(From::of(bound, Some(alias)))
            }
            Relation::Sequence(_) | Relation::Routine(_) => Err(relation.is_not_a("table")),
        }
    }

    pub(super) fn source(
        &mut self,
        table: &Arc<Table>,
        alias: &str,
        purpose: Purpose,
        wait: WaitClause,
    ) -> Result<Arc<Source>> {
        let first = self.registers.len();
        for (position, column) in table.columns.iter().enumerate() {
            self.register(format!("{alias}.{}", column.name))?;
            self.registers[first + position].column = Some((table.clone(), position));
        }
        for _ in ["key", "version"] {
            let hidden = self.register(String::new())?;
            self.registers[hidden].is_read = purpose != Purpose::Read;
        }
        Ok(Arc::new(Source { table: table.clone(), alias: alias.to_owned(), first, purpose, wait, current: None }))
    }

    /// Binds a view's query, which sees nothing of the statement around it.
    pub(super) fn inside<T>(
        &mut self,
        view: &Arc<View>,
        bind: impl FnOnce(&mut Self, &ast::Query) -> Result<T>,
    ) -> Result<T> {
        self.spend(view.query.len() / 8)?;
        let scopes = mem::replace(&mut self.scopes, vec![Scope::default()]);
        let (ctes, outer_view) = (mem::take(&mut self.ctes), self.view.replace(view.clone()));
        let bound = bind(self, &*parse::query(&view.query)?)?;
        (self.scopes, self.ctes, self.view) = (scopes, ctes, outer_view);
        Ok(bound)
    }

    fn series(&mut self, name: &str, args: &ast::TableFunctionArgs, alias: Option<&ast::TableAlias>) -> Result<From> {
        if name != "generate_series" || args.settings.is_some() {
            return Err(unsupported(format_args!("the table function {name}")));
        }
        let (args, _) = self.within(Vec::new(), |binder| binder.all(plain_arguments(&args.args)?))?;
        let kinds: Vec<_> = args.iter().map(|it| it.kind).collect();
        let kind = common_type(kinds.iter().copied().chain([Type::Int]), name).ok().filter(|it| it.is_integer());
        let kind = kind.ok_or_else(|| unsupported("generate_series of anything but integers"))?;
        let mut bounds = args.into_iter().map(|it| it.to(kind)).collect::<Result<Vec<_>>>()?;
        bounds.extend((bounds.len() == 2).then(|| Expr::constant(1)));
        let bounds = bounds.try_into().map_err(|_| no_operator(name, &kinds))?;
        let column = alias.map_or(name.to_owned(), |alias| name_of(&alias.name));
        let register = self.register(column.clone())?;
        let fields = vec![Field { name: column, kind, value: Expr::column(register) }];
        Ok(From::of(Bound { logical: Logical::leaf(Operator::Series(register, bounds)), fields }, Some(name)))
    }
}

/// The name and the alias of what must be just a table.
pub fn plain_table(factor: &TableFactor) -> Result<(String, &Option<ast::TableAlias>)> {
    match factor {
        TableFactor::Table {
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
        } if with_hints.is_empty() && partitions.is_empty() && index_directives.is_empty() => {
            Ok((simple_name(name)?, alias))
        }
        other => Err(unsupported(format_args!("FROM {other}"))),
    }
}
