//! One SELECT. Its steps run in this order: FROM, WHERE, GROUP BY, HAVING, DISTINCT, ORDER BY, locking, LIMIT.

use sqlparser::ast::{self, SelectItem};
use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState};

use super::from::From;
use super::query::Tail;
use super::scope::{Visible, find, no_table};
use super::{Binder, Bound, QUERY_DEPTH, refuse, syntax};
use crate::expr::{Expr, Op, Register};
use crate::parse::{name_of, simple_name, types};
use crate::plan::{Field, Grouping, Locking, Logical, Operator, Paging, SortKey, Source};
use crate::request::Role;
use crate::value::Type;
use crate::{Result, unsupported};

const FIELDS_MAX: usize = 2_000;

impl Bound {
    fn then(self, operator: Operator) -> Self {
        Self { logical: self.logical.then(operator), ..self }
    }

    pub(super) fn sorted(self, keys: Vec<SortKey>, page: &Paging, prunes: bool) -> Self {
        // The sort evaluates the LIMIT too, and must get the same.
        let is_steady = ![&page.offset, &page.limit].into_iter().flatten().any(Expr::is_volatile);
        let prunes = prunes && page.limit.is_some() && is_steady;
        if keys.is_empty() { self } else { self.then(Operator::Sort { keys, page: page.clone(), prunes }) }
    }

    pub(super) fn paged(self, page: Paging) -> Self {
        if page.offset.is_none() && page.limit.is_none() { self } else { self.then(Operator::Limit(page)) }
    }
}

/// What a SELECT computes once its rows are grouped.
struct Results {
    fields: Vec<Field>,
    having: Vec<Expr>,
    order: Vec<SortKey<Expr>>,
    distinct_on: Vec<Expr>,
}

impl Binder<'_> {
    pub(super) fn select(&mut self, select: &ast::Select, mut tail: Tail) -> Result<Bound> {
        refuse_extensions(select)?;
        for name in tail.locks.iter_mut().filter_map(|lock| lock.of.as_mut()) {
            *name = self.table_to_lock(&select.from, name);
        }
        let From { logical, columns, sources } = self.from(&select.from, &tail.locks)?.unwrap_or_else(From::unit);
        if let Some(table) = tail
            .locks
            .iter()
            .filter_map(|lock| lock.of.as_ref())
            .find(|&it| !columns.iter().any(|column| column.is_in(Some(it))))
        {
            return Err(no_table(table));
        }
        let locked: Vec<_> = sources.iter().filter(|source| source.purpose != Purpose::Read).cloned().collect();
        refuse(&[(locked.iter().any(|it| logical.may_null(it)), "locking the rows of an outer join's optional side")])?;

        let ((conditions, mut results, keys, calls), _) = self.within(columns, |binder| {
            let conditions = binder.conditions(select.selection.as_ref(), "WHERE")?;
            binder.scope().aggregates = Some(Vec::new());
            let results = binder.results(select, tail.order)?;
            let calls = binder.scope().aggregates.take().unwrap_or_default();
            let keys =
                binder.group_keys(select, &results.fields, |it| calls.iter().any(|(register, _)| *register == it))?;
            Ok((conditions, results, keys, calls))
        })?;
        let is_grouped = !keys.is_empty() || !calls.is_empty() || select.having.is_some();
        let is_distinct = select.distinct == Some(ast::Distinct::Distinct);
        if self.role == Role::Cursor && self.depth == QUERY_DEPTH && !is_grouped && !is_distinct {
            for source in &locked {
                self.locked.push(source.table.primary.storage);
                results.fields.push(Field { name: String::new(), kind: Type::Bytes, value: self.read(source.key()) });
            }
        }
        let mut lock = (!locked.is_empty()).then(|| {
            let recheck = [logical.join_conditions(), conditions.clone()].concat();
            Operator::Lock(Locking { sources: locked, recheck, is_of_one_table: logical.width() == 1 })
        });
        let mut logical = logical.filter(conditions);

        if let Some(lock) = lock.take_if(|_| is_grouped || is_distinct) {
            logical = logical.then(lock);
        }
        if is_grouped {
            let grouping = Grouping { keys: Vec::new(), carried: Vec::new(), calls };
            logical = self.group(logical, keys, grouping, &sources, &mut results)?.filter(results.having);
        }
        let mut bound = Bound { logical, fields: results.fields };
        if is_distinct {
            bound = self.distinct(bound, &mut results.order)?;
        }
        // Rows are locked only once they are sorted, so that `LIMIT 1 FOR UPDATE SKIP LOCKED` takes one.
        let unique = arrange_distinct_on(results.distinct_on, &mut results.order)?;
        let keys = self.sort_registers(&mut bound, results.order, lock.is_none())?;
        let unique = (unique > 0).then(|| Operator::Unique(keys[..unique].iter().map(|key| key.by).collect()));
        bound = bound.sorted(keys, &tail.page, lock.is_none() && unique.is_none());
        Ok(unique.into_iter().chain(lock).fold(bound, Bound::then).paged(tail.page))
    }

    fn results(&mut self, select: &ast::Select, order: &[ast::OrderByExpr]) -> Result<Results> {
        let fields = self.fields(&select.projection)?;
        let on = if let Some(ast::Distinct::On(on)) = &select.distinct { &on[..] } else { &[] };
        // As in MySQL, HAVING may name a field of the result, though a column of the input goes first.
        let inputs = self.scope().columns.len();
        for field in fields.iter().filter(|_| select.having.is_some()) {
            if !self.scopes.iter().any(|scope| scope.columns.iter().any(|it| it.field.name == field.name)) {
                self.scope().columns.push(Visible { table: None, field: field.clone(), needs_table: false });
            }
        }
        let having = self.conditions(select.having.as_ref(), "HAVING")?;
        self.scope().columns.truncate(inputs);
        Ok(Results {
            having,
            order: self.sort_keys(order, &fields)?,
            distinct_on: on.iter().map(|it| self.field_or_expr(it, &fields)).collect::<Result<_>>()?,
            fields,
        })
    }

    pub(super) fn fields(&mut self, items: &[SelectItem]) -> Result<Vec<Field>> {
        let mut fields = Vec::new();
        for item in items {
            if fields.len() > FIELDS_MAX {
                break;
            }
            let (table, options) = match item {
                SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => {
                    let value = self.expr(expr)?;
                    let name = if let SelectItem::ExprWithAlias { alias, .. } = item {
                        name_of(alias)
                    } else {
                        field_name(expr)
                    };
                    fields.push(Field { name, kind: value.kind, value: value.expr });
                    continue;
                }
                SelectItem::Wildcard(options) => (None, options),
                SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                    (Some(simple_name(name)?), options)
                }
                other => return Err(unsupported(other)),
            };
            refuse(&[(*options != ast::WildcardAdditionalOptions::default(), "a clause after *")])?;
            let all: Vec<_> = self
                .scope()
                .columns
                .iter()
                .filter(|it| it.is_in(table.as_deref()))
                .map(|it| it.field.clone())
                .collect();
            if all.is_empty() {
                return Err(table.map_or_else(|| syntax("SELECT * needs a table"), |table| no_table(&table)));
            }
            for field in all {
                fields.push(Field { value: self.repeat(&field.value)?, ..field });
            }
        }
        if fields.len() > FIELDS_MAX {
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a result may have {FIELDS_MAX} columns")));
        }
        Ok(fields)
    }

    /// A number or a bare name means a field of the result, if there is one.
    fn field_or_expr(&mut self, expr: &ast::Expr, fields: &[Field]) -> Result<Expr> {
        let field = match expr {
            ast::Expr::Nested(inner) => return self.field_or_expr(inner, fields),
            ast::Expr::Identifier(name) => {
                let mut named = fields.iter().filter(|field| field.name == name_of(name));
                let first = named.next();
                if named.any(|other| first.is_some_and(|first| first.value != other.value)) {
                    return Err(Error::new(SqlState::AMBIGUOUS_COLUMN, format!("the result has two columns {name}")));
                }
                first
            }
            ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. }) => {
                let missing = || Error::new(SqlState::INVALID_REFERENCE, format!("the result has no column {digits}"));
                Some(
                    digits
                        .parse::<usize>()
                        .ok()
                        .and_then(|number| fields.get(number.checked_sub(1)?))
                        .ok_or_else(missing)?,
                )
            }
            _ => None,
        };
        match field {
            Some(field) => self.repeat(&field.value),
            None => Ok(self.expr(expr)?.expr),
        }
    }

    pub(super) fn sort_key(
        &mut self,
        item: &ast::OrderByExpr,
        bind: impl FnOnce(&mut Self, &ast::Expr) -> Result<Expr>,
    ) -> Result<SortKey<Expr>> {
        let using = matches!(item.options.sort, Some(ast::OrderBySort::Using(_)));
        refuse(&[(using, "ORDER BY … USING"), (item.with_fill.is_some(), "WITH FILL")])?;
        let descending = item.options.sort == Some(ast::OrderBySort::Desc);
        Ok(SortKey {
            by: bind(self, &item.expr)?,
            descending,
            nulls_first: item.options.nulls_first.unwrap_or(descending),
        })
    }

    pub(super) fn sort_keys(&mut self, items: &[ast::OrderByExpr], fields: &[Field]) -> Result<Vec<SortKey<Expr>>> {
        items.iter().map(|item| self.sort_key(item, |binder, by| binder.field_or_expr(by, fields))).collect()
    }

    /// Computes the sort keys. If `shares`, a field that is one of them is not computed again.
    pub(super) fn sort_registers(
        &mut self,
        bound: &mut Bound,
        order: Vec<SortKey<Expr>>,
        shares: bool,
    ) -> Result<Vec<SortKey>> {
        let (own, mut computed, mut keys) = (bound.logical.outputs(), Vec::new(), Vec::new());
        for SortKey { by, descending, nulls_first } in order {
            let label = by.show(&|it| self.registers[it].label.clone());
            let register = self.register_for(by.clone(), label, &own, &mut computed)?;
            bound
                .fields
                .iter_mut()
                .filter(|it| shares && it.value == by)
                .for_each(|it| it.value = Expr::column(register));
            keys.push(SortKey { by: register, descending, nulls_first });
        }
        bound.logical = std::mem::replace(&mut bound.logical, Logical::unit()).project(computed);
        Ok(keys)
    }

    /// Here a column of the input goes before a field of the same name.
    fn group_keys(
        &mut self,
        select: &ast::Select,
        fields: &[Field],
        is_aggregate: impl Fn(Register) -> bool,
    ) -> Result<Vec<Expr>> {
        let ast::GroupByExpr::Expressions(items, modifiers) = &select.group_by else {
            return Err(unsupported("GROUP BY ALL"));
        };
        refuse(&[(!modifiers.is_empty(), "a modifier of GROUP BY")])?;
        let mut keys = Vec::new();
        for item in items
            .iter()
            .flat_map(|it| if let ast::Expr::Tuple(members) = it { members } else { std::slice::from_ref(it) })
        {
            let mut item = item;
            while let ast::Expr::Nested(inner) = item {
                item = inner;
            }
            let is_input = matches!(item, ast::Expr::Identifier(name) if find(&self.scope().columns, None, &name_of(name))?.is_some());
            let key = self.field_or_expr(item, if is_input { &[] } else { fields })?;
            if key.reads(&is_aggregate) {
                return Err(Error::new(SqlState::GROUPING, "an aggregate is not allowed in GROUP BY"));
            }
            keys.push(key);
        }
        Ok(keys)
    }

    fn group(
        &mut self,
        input: Logical,
        keys: Vec<Expr>,
        mut grouping: Grouping,
        sources: &[std::sync::Arc<Source>],
        results: &mut Results,
    ) -> Result<Logical> {
        let (own, mut computed) = (input.outputs(), Vec::new());
        for key in &keys {
            let label = key.show(&|it| self.registers[it].label.clone());
            grouping.keys.push(self.register_for(key.clone(), label, &own, &mut computed)?);
        }
        grouping.carried = grouping.keys.clone();
        let fields = results.fields.iter_mut().map(|it| &mut it.value);
        for expr in fields
            .chain(&mut results.having)
            .chain(results.order.iter_mut().map(|it| &mut it.by))
            .chain(&mut results.distinct_on)
        {
            substitute(expr, &keys, &grouping.keys);
            let mut loose = None;
            expr.reads(|register| {
                // A table's primary key determines its other columns.
                let is_determined = |source: &std::sync::Arc<Source>| {
                    let primary = &source.table.primary;
                    source.columns().contains(&register)
                        && primary.unique
                        && primary.positions().all(|it| grouping.keys.contains(&(source.first + it)))
                };
                if own.binary_search(&register).is_ok() && !grouping.carried.contains(&register) {
                    if sources.iter().any(is_determined) {
                        grouping.carried.push(register)
                    } else {
                        loose = Some(register)
                    }
                }
                loose.is_some()
            });
            if let Some(register) = loose {
                let message =
                    format!("column {:?} must be in GROUP BY or within an aggregate", self.registers[register].label);
                return Err(Error::new(SqlState::GROUPING, message));
            }
        }
        Ok(input.project(computed).then(Operator::Aggregate(grouping)))
    }

    fn distinct(&mut self, bound: Bound, order: &mut [SortKey<Expr>]) -> Result<Bound> {
        let values: Vec<_> = bound.fields.iter().map(|it| it.value.clone()).collect();
        let Bound { logical, fields } = self.as_relation(bound)?;
        for key in order {
            let unselected =
                || Error::new(SqlState::INVALID_REFERENCE, "with DISTINCT, ORDER BY takes only what is selected");
            key.by = fields[values.iter().position(|it| *it == key.by).ok_or_else(unselected)?].value.clone();
        }
        Ok(Bound { logical: logical.distinct(fields.iter().filter_map(|it| it.value.as_column()).collect()), fields })
    }
}

/// Replaces each part that is one of `keys` with its register.
fn substitute(expr: &mut Expr, keys: &[Expr], registers: &[Register]) {
    match keys.iter().position(|key| key == expr && !matches!(key.op, Op::Constant(_))) {
        Some(at) => *expr = Expr::column(registers[at]),
        None => expr.args.iter_mut().for_each(|arg| substitute(arg, keys, registers)),
    }
}

/// Makes the order start with the keys of DISTINCT ON, and returns how many of its keys those are.
fn arrange_distinct_on(on: Vec<Expr>, order: &mut Vec<SortKey<Expr>>) -> Result<usize> {
    let leading = order.iter().take_while(|key| on.contains(&key.by)).count();
    let missing: Vec<_> = on.into_iter().filter(|it| !order[..leading].iter().any(|key| key.by == *it)).collect();
    if !missing.is_empty() && leading < order.len() {
        return Err(Error::new(SqlState::INVALID_REFERENCE, "ORDER BY must start with the keys of DISTINCT ON"));
    }
    let count = leading + missing.len();
    order.extend(missing.into_iter().map(|by| SortKey { by, descending: false, nulls_first: false }));
    Ok(count)
}

fn refuse_extensions(select: &ast::Select) -> Result<()> {
    refuse(&[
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
    ])
}

/// The name that PostgreSQL would give it.
fn field_name(expr: &ast::Expr) -> String {
    const NONE: &str = "?column?";
    match expr {
        ast::Expr::Identifier(name) => name_of(name),
        ast::Expr::CompoundIdentifier(parts) => parts.last().map(name_of).unwrap_or_default(),
        ast::Expr::Function(function) => simple_name(&function.name).unwrap_or_default(),
        ast::Expr::Nested(inner) => field_name(inner),
        ast::Expr::Cast { expr, data_type, .. } => {
            Some(field_name(expr)).filter(|it| it != NONE).unwrap_or_else(|| {
                types::named(data_type).map_or(NONE.to_owned(), |kind| kind.base().to_string().to_lowercase())
            })
        }
        ast::Expr::Subquery(query) => match query.body.as_select().map(|select| &select.projection[..]) {
            Some([SelectItem::UnnamedExpr(expr)]) => field_name(expr),
            Some([SelectItem::ExprWithAlias { alias, .. }]) => name_of(alias),
            _ => NONE.to_owned(),
        },
        ast::Expr::Case { .. } => "case".to_owned(),
        ast::Expr::Exists { .. } => "exists".to_owned(),
        ast::Expr::Extract { .. } => "extract".to_owned(),
        ast::Expr::Substring { .. } => "substring".to_owned(),
        _ => NONE.to_owned(),
    }
}
