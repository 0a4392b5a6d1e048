//! Turns a logical tree into a plan, from the top down, and moves each condition as far down as it can go.

use std::cell::Cell;
use std::sync::Arc;

use unanim_proto::Value;

use super::cost::{self, BUILD, STEP};
use super::{Grouping, JoinKind, Logical, Node, Operator, Origin, Paging, Plan, SortKey};
use crate::expr::{Expr, Op, Register};
use crate::functions::aggregate::Aggregate;

/// What a LIMIT is taken for if it is a parameter.
const UNKNOWN_LIMIT: f64 = 100.0;

pub struct Planner<'a> {
    pub registers: &'a [Origin],
    /// Set once a choice has been made that other statistics could have made otherwise.
    pub rests_on_estimates: &'a Cell<bool>,
}

/// Whether an expression reads any of these registers, which are in order.
pub fn touches(expr: &Expr, registers: &[Register]) -> bool {
    expr.reads(|register| registers.binary_search(&register).is_ok())
}

impl Plan {
    /// What it costs to get just so many rows.
    pub fn cost_of(&self, needed: Option<f64>) -> f64 {
        self.startup + (self.cost - self.startup) * needed.map_or(1.0, |needed| (needed / self.rows).min(1.0))
    }
}

impl Paging {
    fn estimate(count: &Option<Expr>) -> Option<f64> {
        match count.as_ref()?.as_constant() {
            Some(Value::Integer(count)) => Some(*count as f64),
            Some(Value::Null) => None,
            _ => Some(UNKNOWN_LIMIT),
        }
    }

    fn needed(&self) -> Option<f64> {
        Some(Self::estimate(&self.limit)? + Self::estimate(&self.offset).unwrap_or(0.0))
    }
}

impl Planner<'_> {
    pub fn plan(&self, logical: &Logical, mut conditions: Vec<Expr>) -> Plan {
        match logical {
            Logical::Scan(source) => self.scan(source, conditions, &[], None).expect("any way has no order"),
            Logical::Filter(..) | Logical::Join(JoinKind::Inner, ..) => self.inner_joins(logical, conditions),
            Logical::Join(kind, sides, on) => self.outer_join(*kind, sides, on.clone(), conditions),
            Logical::Apply(operator, inputs) => {
                let written = match &**operator {
                    Operator::Project(_) | Operator::Sort { prunes: false, .. } => Some(operator.registers()),
                    Operator::Aggregate(it) if !it.keys.is_empty() => {
                        Some(it.calls.iter().map(|(it, _)| *it).collect())
                    }
                    _ => None,
                };
                let can_sink = |it: &mut Expr| {
                    !it.is_volatile() && written.as_ref().is_some_and(|written| !it.reads(|it| written.contains(&it)))
                };
                let below: Vec<_> = conditions.extract_if(.., can_sink).collect();
                let plan = match &**operator {
                    Operator::Sort { keys, page, .. } => self.sort(operator, keys, page, &inputs[0], below),
                    Operator::Aggregate(grouping) => self.aggregate(operator, grouping, &inputs[0], below),
                    _ => self.apply(operator, inputs.iter().map(|input| self.plan(input, below.clone())).collect()),
                };
                self.filtered(plan, conditions)
            }
        }
    }

    pub fn filtered(&self, mut plan: Plan, conditions: Vec<Expr>) -> Plan {
        if !conditions.is_empty() {
            plan.cost += plan.rows * STEP;
            plan.rows = (plan.rows * self.selectivity(&conditions, &plan.outputs)).max(1.0);
            plan.filter.extend(conditions);
        }
        plan
    }

    /// A plan whose rows come in some order without a sort, if there is one.
    fn ordered(
        &self,
        logical: &Logical,
        conditions: Vec<Expr>,
        order: &[SortKey],
        needed: Option<f64>,
    ) -> Option<Plan> {
        match logical {
            Logical::Scan(source) => self.scan(source, conditions, order, needed),
            Logical::Filter(..) | Logical::Join(JoinKind::Inner, ..) => {
                self.ordered_joins(logical, conditions, order, needed)
            }
            Logical::Apply(operator, inputs) if matches!(**operator, Operator::Project(_)) => {
                let written = operator.registers();
                let (above, below) = conditions.into_iter().partition(|it| it.reads(|it| written.contains(&it)));
                Some(self.filtered(self.apply(operator, vec![self.ordered(&inputs[0], below, order, needed)?]), above))
            }
            _ => None,
        }
    }

    fn sort(
        &self,
        sort: &Arc<Operator>,
        keys: &[SortKey],
        page: &Paging,
        input: &Logical,
        conditions: Vec<Expr>,
    ) -> Plan {
        let sorted = self.apply(sort, vec![self.plan(input, conditions.clone())]);
        let ordered = self.ordered(input, conditions, keys, page.needed());
        ordered.filter(|plan| plan.cost_of(page.needed()) <= sorted.cost).unwrap_or(sorted)
    }

    /// A lone `min` or `max` needs only the first row in that order.
    fn aggregate(&self, operator: &Arc<Operator>, grouping: &Grouping, input: &Logical, conditions: Vec<Expr>) -> Plan {
        let mut plan = self.plan(input, conditions);
        if let ([], [(_, call)]) = (&grouping.keys[..], &grouping.calls[..])
            && let (Aggregate::Min | Aggregate::Max, None) = (call.aggregate, &call.filter)
            && let Some(by) = call.args[0].as_column()
        {
            let descending = call.aggregate == Aggregate::Max;
            let has_value = Expr::new(Op::IsNull, [Expr::column(by)]).negated();
            let first =
                self.ordered(input, vec![has_value], &[SortKey { by, descending, nulls_first: descending }], Some(1.0));
            if let Some(first) = first.filter(|first| first.cost_of(Some(1.0)) <= plan.cost) {
                let one = Operator::Limit(Paging { offset: None, limit: Some(Expr::constant(1)) });
                plan = self.apply(&Arc::new(one), vec![first]);
            }
        }
        self.apply(operator, vec![plan])
    }

    fn apply(&self, operator: &Arc<Operator>, inputs: Vec<Plan>) -> Plan {
        let (read, cost) = inputs.iter().fold((0.0, 0.0), |(rows, cost), input| (rows + input.rows, cost + input.cost));
        let startup = inputs.first().map_or(0.0, |input| input.startup);
        let blocking = |rows, work| (rows, cost + work, cost + work);
        let (rows, cost, startup) = match &**operator {
            Operator::Values(_, rows) => (rows.len() as f64, rows.len() as f64 * STEP, 0.0),
            Operator::Series(_, bounds) => {
                let rows = match bounds.each_ref().map(Expr::as_constant) {
                    [Some(&Value::Integer(first)), Some(&Value::Integer(last)), _] => first.abs_diff(last) as f64 + 1.0,
                    _ => 1_000.0,
                };
                (rows, rows * STEP, 0.0)
            }
            Operator::LastRound(..) => (10.0, 10.0 * STEP, 0.0),
            Operator::Aggregate(Grouping { keys, .. }) => {
                let groups: f64 = keys.iter().map(|&key| self.distinct(key).unwrap_or(200.0)).product();
                blocking(groups.min(read), read * BUILD)
            }
            Operator::Sort { .. } => blocking(read, cost::sort(read)),
            Operator::Materialize => blocking(read, read * BUILD),
            Operator::Limit(page) => (
                Paging::estimate(&page.limit).map_or(read, |it| it.min(read)),
                inputs[0].cost_of(page.needed()),
                startup,
            ),
            Operator::Recursion { .. } => (read * 10.0, cost * 10.0, startup),
            _ => (read, cost + read * STEP, startup),
        };
        let kept = inputs.iter().filter(|_| operator.keeps_input()).flat_map(|input| input.outputs.iter().copied());
        let mut outputs: Vec<_> = kept.chain(operator.registers()).collect();
        outputs.sort_unstable();
        let (node, inputs) = (Node::Apply(operator.clone()), inputs.into_iter().map(Arc::new).collect());
        Plan { node, inputs, filter: Vec::new(), outputs: outputs.into(), rows: rows.max(1.0), cost, startup }
    }
}
