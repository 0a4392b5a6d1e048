use std::cmp::Ordering;

use unanim_engine::Purpose;
use unanim_proto::{Error, SqlState, Value};

use super::{Execution, Held, Match, Matches, Output, Result, size_of_row};
use crate::expr::Expr;
use crate::plan::{Aggregate, Select, SortKey, TableUse};
use crate::types::Type;

/// A sort of more rows than this runs away from the async runtime.
const SORT_INLINE_MAX: usize = 2_048;

/// A row is never split between messages, so it has to fit in one.
const RESULT_ROW_BYTES_MAX: usize = 24 << 20;

/// The result so far, under OFFSET and LIMIT.
struct Page {
    skip: usize,
    limit: usize,
    width: usize,
    rows: Vec<Vec<Value>>,
    held: Held,
}

impl Page {
    fn is_full(&self) -> bool {
        self.rows.len() >= self.limit
    }

    fn push(&mut self, mut row: Vec<Value>) -> Result<()> {
        if self.skip > 0 {
            self.skip -= 1;
        } else if !self.is_full() {
            row.truncate(self.width);
            self.held.add(size_of_row(&row), "the result")?;
            self.rows.push(row);
        }
        Ok(())
    }
}

/// A row's outputs, and the row itself if it is yet to be locked.
type Sorted = (Vec<Value>, Option<Match>);

impl Execution<'_> {
    pub(super) async fn select(&mut self, source: Option<&TableUse>, select: &Select) -> Result<Output> {
        let (skip, limit) = (self.count(select.offset.as_ref())?, self.count(select.limit.as_ref())?);
        let (skip, limit, width) = (skip.unwrap_or(0), limit.unwrap_or(usize::MAX), select.names.len());
        let mut page = Page { skip, limit, width, rows: Vec::new(), held: Held::default() };
        let matches = source.map(|source| Matches::new(source, select.filter.as_ref(), self.parameters));
        match matches {
            _ if !select.aggregates.is_empty() => {
                let totals = self.aggregate(matches, select).await?;
                page.push(self.project(select, &totals)?)?;
            }
            None if self.passes(select.filter.as_ref(), &[])? => page.push(self.project(select, &[])?)?,
            None => {}
            Some(matches) if !select.order.is_empty() => self.sorted(matches, select, &mut page).await?,
            Some(mut matches) => {
                while !page.is_full()
                    && let Some(found) = matches.next_claimed(self).await?
                {
                    page.push(self.project(select, &found.values)?)?;
                }
            }
        }
        Ok(Output { columns: select.names.clone(), rows: page.rows, affected: None })
    }

    /// The value of LIMIT or OFFSET. NULL is as if there were none.
    fn count(&self, expr: Option<&Expr>) -> Result<Option<usize>> {
        let value = expr.map(|expr| expr.eval(&[], self.parameters)).transpose()?;
        let Some(&Value::Integer(count)) = value.as_deref() else { return Ok(None) };
        let negative = |_| Error::new(SqlState::INVALID_ARGUMENT, "LIMIT and OFFSET cannot be negative");
        Ok(Some(usize::try_from(count).map_err(negative)?))
    }

    fn project(&self, select: &Select, values: &[Value]) -> Result<Vec<Value>> {
        // Counted as it grows, since outputs can repeat one large value.
        let mut bytes = 0;
        let mut row = Vec::with_capacity(select.outputs.len());
        for output in &select.outputs {
            let value = output.eval(values, self.parameters)?.into_owned();
            bytes += size_of_row(std::slice::from_ref(&value));
            if bytes > RESULT_ROW_BYTES_MAX {
                let message = format!("a row of the result is larger than {} MiB", RESULT_ROW_BYTES_MAX >> 20);
                return Err(Error::new(SqlState::LIMIT_EXCEEDED, message).into());
            }
            row.push(value);
        }
        Ok(row)
    }

    /// Locks rows only after sorting them, so that `LIMIT 1 FOR UPDATE SKIP LOCKED` takes one.
    async fn sorted(&mut self, mut matches: Matches<'_>, select: &Select, page: &mut Page) -> Result<()> {
        let locks = matches.source.purpose != Purpose::Read;
        let needed = if locks { usize::MAX } else { page.skip.saturating_add(page.limit) };
        let size = |(outputs, found): &Sorted| {
            size_of::<Sorted>() + size_of_row(outputs) + found.as_ref().map_or(0, |it| 2 * size_of_row(&it.values))
        };
        let (mut rows, mut held) = (Vec::new(), Held::default());
        while let Some(found) = matches.next(self).await? {
            let row = (self.project(select, &found.values)?, locks.then_some(found));
            held.add(size(&row), "the sort")?;
            rows.push(row);
            if rows.len() >= needed.saturating_mul(2).max(64) {
                rows = self.sort(rows, &select.order).await;
                rows.truncate(needed);
                held = Held { bytes: rows.iter().map(size).sum() };
            }
        }
        for (outputs, found) in self.sort(rows, &select.order).await {
            match found {
                _ if page.is_full() => break,
                None => page.push(outputs)?,
                Some(found) => {
                    if let Some(claimed) = matches.claim(self, found).await? {
                        page.push(self.project(select, &claimed.values)?)?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn sort(&self, mut rows: Vec<Sorted>, order: &[SortKey]) -> Vec<Sorted> {
        let (is_small, order) = (rows.len() <= SORT_INLINE_MAX, order.to_vec());
        let sort = move || {
            rows.sort_by(|(a, _), (b, _)| compare(&order, a, b));
            rows
        };
        if is_small { sort() } else { self.engine.offload(sort).await }
    }

    async fn aggregate(&mut self, matches: Option<Matches<'_>>, select: &Select) -> Result<Vec<Value>> {
        let mut totals: Vec<_> = select.aggregates.iter().map(|_| Total::default()).collect();
        let parameters = self.parameters;
        let mut add = |values: &[Value]| {
            totals.iter_mut().zip(&select.aggregates).try_for_each(|(total, it)| total.add(it, values, parameters))
        };
        match matches {
            Some(mut matches) => {
                while let Some(found) = matches.next_claimed(self).await? {
                    add(&found.values)?;
                }
            }
            None if self.passes(select.filter.as_ref(), &[])? => add(&[])?,
            None => {}
        }
        totals.into_iter().zip(&select.aggregates).map(|(total, aggregate)| total.finish(aggregate)).collect()
    }
}

fn compare(order: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    let mut orderings = order.iter().map(|key| match (&a[key.output], &b[key.output]) {
        // NULL is the least `Value`.
        (a, b) if *a == Value::Null || *b == Value::Null => {
            if key.nulls_first {
                a.cmp(b)
            } else {
                b.cmp(a)
            }
        }
        (a, b) => {
            if key.descending {
                b.cmp(a)
            } else {
                a.cmp(b)
            }
        }
    });
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}

/// An aggregate under way. NULLs do not count.
#[derive(Default)]
struct Total {
    count: i64,
    /// Wide enough that only the final sum can overflow.
    sum: i128,
    extreme: Option<Value>,
}

impl Total {
    fn add(&mut self, aggregate: &Aggregate, values: &[Value], parameters: &[Value]) -> Result<()> {
        let (Aggregate::Count(argument)
        | Aggregate::Sum(argument)
        | Aggregate::Min(argument)
        | Aggregate::Max(argument)) = aggregate;
        match (aggregate, &*argument.eval(values, parameters)?) {
            (_, Value::Null) => return Ok(()),
            (Aggregate::Sum(_), Value::Integer(integer)) => self.sum += i128::from(*integer),
            (Aggregate::Min(_), value) if self.extreme.as_ref().is_none_or(|min| value < min) => {
                self.extreme = Some(value.clone())
            }
            (Aggregate::Max(_), value) if self.extreme.as_ref().is_none_or(|max| value > max) => {
                self.extreme = Some(value.clone())
            }
            _ => {}
        }
        self.count += 1;
        Ok(())
    }

    fn finish(self, aggregate: &Aggregate) -> Result<Value> {
        Ok(match aggregate {
            Aggregate::Count(_) => Value::Integer(self.count),
            Aggregate::Sum(_) if self.count > 0 => Type::BigInt.fit(self.sum.try_into().ok())?,
            _ => self.extreme.into(),
        })
    }
}
