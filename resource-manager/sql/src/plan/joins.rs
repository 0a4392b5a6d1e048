//! Chooses the order of joins, and the method of each.
//!
//! Inner joins are taken apart into relations and conditions. From a first relation, the next is always the one that is
//! cheapest to add, counting the rows that it leaves to be carried on. With few relations, each is tried as the first.

use std::sync::Arc;

use super::cost::{BUILD, PROBE, STEP};
use super::optimize::touches;
use super::{JoinKind, Logical, Node, Operator, Plan, Planner, SortKey, Source, SubqueryKind};
use crate::expr::{Comparison, Expr, Op, Register};

/// In one join. Planning takes the cube of their number.
pub const RELATIONS_MAX: usize = 100;

const TRY_EVERY_FIRST_UP_TO: usize = 8;

struct Relation {
    plan: Arc<Plan>,
    /// If it is a table, which can be looked up by an index instead.
    source: Option<Arc<Source>>,
}

/// Inner joins, taken apart.
#[derive(Default)]
struct Joins {
    relations: Vec<Logical>,
    conditions: Vec<Expr>,
    /// From EXISTS and NOT EXISTS, with their conditions.
    semi: Vec<(JoinKind, Logical, Vec<Expr>)>,
}

/// A condition on several relations, with their numbers.
type Link = (Expr, Vec<usize>);

impl Joins {
    fn new(logical: &Logical, conditions: Vec<Expr>) -> Self {
        let mut joins = Self::default();
        joins.add(logical);
        // Last, since the inner conditions may be what keeps these from dividing by zero.
        joins.conditions.extend(conditions);
        joins
    }

    fn add(&mut self, logical: &Logical) {
        match logical {
            Logical::Filter(input, conditions) => {
                self.add(input);
                self.conditions.extend(conditions.iter().cloned());
            }
            Logical::Join(JoinKind::Inner, sides, on) => {
                sides.iter().for_each(|side| self.add(side));
                self.conditions.extend(on.iter().cloned());
            }
            other => self.relations.push(other.clone()),
        }
    }

    /// Turns the subqueries that can be joins into joins, which are then free to use an index or a hash.
    fn absorb_subqueries(&mut self) {
        for condition in std::mem::take(&mut self.conditions) {
            let (kind, test) = if condition.op == Op::Not {
                (JoinKind::Anti, &condition.args[0])
            } else {
                (JoinKind::Semi, &condition)
            };
            let (Op::Subquery(subquery), true) = (&test.op, self.relations.len() + self.semi.len() < RELATIONS_MAX)
            else {
                self.conditions.push(condition);
                continue;
            };
            let (subquery, is_steady) = (&subquery.0, !test.is_volatile());
            match &subquery.kind {
                SubqueryKind::Any { is_equality: true, .. }
                    if kind == JoinKind::Semi && is_steady && subquery.outer.is_empty() =>
                {
                    let mut keys = subquery.results.clone();
                    keys.sort_unstable();
                    keys.dedup();
                    self.relations.push(subquery.logical.clone().distinct(keys));
                    let equal = |(arg, &result): (&Expr, _)| {
                        Expr::new(Op::Compare(Comparison::EQUAL), [arg.clone(), Expr::column(result)])
                    };
                    self.conditions.extend(test.args.iter().zip(&subquery.results).map(equal));
                }
                SubqueryKind::Exists if is_steady && !subquery.outer.is_empty() => {
                    let mut body = &subquery.logical;
                    while let Logical::Apply(operator, inputs) = body
                        && let Operator::Project(_) = **operator
                    {
                        body = &inputs[0];
                    }
                    match body {
                        Logical::Filter(table, on) if matches!(**table, Logical::Scan(_)) => {
                            self.semi.push((kind, (**table).clone(), on.clone()))
                        }
                        _ => self.conditions.push(condition),
                    }
                }
                _ => self.conditions.push(condition),
            }
        }
    }

    /// Gives each relation the conditions that concern it alone, and returns the others.
    fn share_out(&mut self) -> (Vec<Vec<Expr>>, Vec<Link>) {
        let count = self.relations.len();
        if count == 1 {
            return (vec![std::mem::take(&mut self.conditions)], Vec::new());
        }
        let outputs: Vec<_> = self.relations.iter().map(Logical::outputs).collect();
        let (mut own, mut links) = (vec![Vec::new(); count], Vec::new());
        for condition in self.conditions.drain(..) {
            let is_volatile = condition.is_volatile();
            let concerned: Vec<_> = (0..count).filter(|&at| is_volatile || touches(&condition, &outputs[at])).collect();
            match concerned[..] {
                [] => own[0].push(condition),
                [one] => own[one].push(condition),
                _ => links.push((condition, concerned)),
            }
        }
        (own, links)
    }
}

impl Planner<'_> {
    fn relation(&self, logical: &Logical, conditions: Vec<Expr>) -> Relation {
        let plan = self.plan(logical, conditions);
        let source = if let Node::Scan(access) = &plan.node { Some(access.source.clone()) } else { None };
        Relation {
            source: source.filter(|_| matches!(logical, Logical::Scan(_) | Logical::Filter(..))),
            plan: Arc::new(plan),
        }
    }

    pub fn inner_joins(&self, logical: &Logical, conditions: Vec<Expr>) -> Plan {
        let mut joins = Joins::new(logical, conditions);
        joins.absorb_subqueries();
        let (own, links) = joins.share_out();
        let mut plan = if let [only] = &joins.relations[..] {
            self.plan(only, own.concat())
        } else {
            let relations: Vec<_> = joins.relations.iter().zip(own).map(|(it, own)| self.relation(it, own)).collect();
            let mut firsts: Vec<_> = (0..relations.len()).collect();
            if firsts.len() > TRY_EVERY_FIRST_UP_TO {
                firsts.sort_by(|&a, &b| weight(&relations[a].plan).total_cmp(&weight(&relations[b].plan)));
                firsts.truncate(1);
            }
            let plans = firsts
                .into_iter()
                .filter_map(|at| self.grow(relations[at].plan.clone(), at, &relations, &links, false));
            plans.min_by(|a, b| a.cost.total_cmp(&b.cost)).expect("a hash join is always possible")
        };
        for (kind, table, on) in joins.semi {
            plan = self.one_sided(kind, plan, &table, on);
        }
        plan
    }

    /// Reads one table in order, and looks up the others for each of its rows.
    pub fn ordered_joins(
        &self,
        logical: &Logical,
        conditions: Vec<Expr>,
        order: &[SortKey],
        needed: Option<f64>,
    ) -> Option<Plan> {
        let mut joins = Joins::new(logical, conditions);
        let (own, links) = joins.share_out();
        let sources = joins.relations.iter().map(|it| if let Logical::Scan(source) = it { Some(source) } else { None });
        let sources: Vec<_> = sources.collect::<Option<_>>()?;
        let first = sources.iter().position(|source| order.iter().all(|key| source.columns().contains(&key.by)))?;
        let plan = self.scan(sources[first], own[first].clone(), order, needed)?;
        if sources.len() == 1 {
            return Some(plan);
        }
        let relations: Vec<_> = joins.relations.iter().zip(own).map(|(it, own)| self.relation(it, own)).collect();
        self.grow(Arc::new(plan), first, &relations, &links, true)
    }

    fn grow(
        &self,
        mut plan: Arc<Plan>,
        first: usize,
        relations: &[Relation],
        links: &[Link],
        in_order: bool,
    ) -> Option<Plan> {
        let mut is_joined = vec![false; relations.len()];
        is_joined[first] = true;
        for _ in 1..relations.len() {
            let conditions = |next: usize| -> Vec<_> {
                let is_due = |(_, concerned): &&Link| {
                    concerned.contains(&next) && concerned.iter().all(|&at| at == next || is_joined[at])
                };
                links.iter().filter(is_due).map(|(condition, _)| condition.clone()).collect()
            };
            let mut candidates: Vec<_> =
                (0..relations.len()).filter(|&at| !is_joined[at]).map(|at| (at, conditions(at))).collect();
            // A cross join of several rows comes only when nothing else is left.
            if candidates.iter().any(|(_, on)| !on.is_empty()) {
                candidates.retain(|(at, on)| !on.is_empty() || relations[*at].plan.rows <= 1.0);
            }
            let joined = candidates.into_iter().filter_map(|(at, on)| {
                let next = &relations[at];
                let joined = if in_order {
                    self.lookup(JoinKind::Inner, &plan, next, &on)?
                } else {
                    self.join(JoinKind::Inner, &plan, next, on)
                };
                Some((at, joined))
            });
            let (next, joined) = joined.min_by(|(_, a), (_, b)| weight(a).total_cmp(&weight(b)))?;
            (is_joined[next], plan) = (true, Arc::new(joined));
        }
        Some(Arc::unwrap_or_clone(plan))
    }

    pub fn outer_join(
        &self,
        kind: JoinKind,
        [left, right]: &[Logical; 2],
        on: Vec<Expr>,
        mut conditions: Vec<Expr>,
    ) -> Plan {
        if kind == JoinKind::Full {
            let [left, right] = [left, right].map(|side| Arc::new(self.plan(side, Vec::new())));
            return self.filtered(self.hash(kind, &left, &right, on), conditions);
        }
        let nullable = right.outputs();
        // A comparison with a column of the right side fails for the very rows that the outer join would add.
        let rejects_nulls = |it: &Expr| {
            let is_nullable = |arg: &Expr| arg.as_column().is_some_and(|it| nullable.binary_search(&it).is_ok());
            matches!(it.op, Op::Compare(_) | Op::InSorted(_)) && it.args.iter().any(is_nullable)
        };
        if conditions.iter().any(rejects_nulls) {
            return self.inner_joins(&left.clone().join(JoinKind::Inner, right.clone(), on), conditions);
        }
        let below = conditions.extract_if(.., |it| !it.is_volatile() && !touches(it, &nullable)).collect();
        self.filtered(self.one_sided(kind, self.inner_joins(left, below), right, on), conditions)
    }

    /// A join whose sides cannot change places.
    fn one_sided(&self, kind: JoinKind, left: Plan, right: &Logical, mut on: Vec<Expr>) -> Plan {
        let own = on.extract_if(.., |it| !it.is_volatile() && !touches(it, &left.outputs)).collect();
        self.join(kind, &Arc::new(left), &self.relation(right, own), on)
    }

    fn join(&self, kind: JoinKind, left: &Arc<Plan>, right: &Relation, on: Vec<Expr>) -> Plan {
        let lookup = self.lookup(kind, left, right, &on);
        let swaps = kind == JoinKind::Inner && left.rows < right.plan.rows;
        let hash = if swaps { self.hash(kind, &right.plan, left, on) } else { self.hash(kind, left, &right.plan, on) };
        lookup.filter(|lookup| lookup.cost < hash.cost).unwrap_or(hash)
    }

    fn lookup(&self, kind: JoinKind, left: &Arc<Plan>, right: &Relation, on: &[Expr]) -> Option<Plan> {
        let inner = self.scan(right.source.as_ref()?, [&right.plan.filter[..], on].concat(), &[], None)?;
        let Node::Scan(access) = &inner.node else { return None };
        if !access.bounds.iter().any(|bound| touches(bound, &left.outputs)) {
            return None;
        }
        let each = if let JoinKind::Semi | JoinKind::Anti = kind { inner.cost_of(Some(1.0)) } else { inner.cost };
        let (rows, outputs) = self.joined(kind, left, &right.plan, on);
        let (cost, startup) = (left.cost + left.rows * each, left.startup + inner.startup);
        let inputs = vec![left.clone(), Arc::new(inner)];
        Some(Plan { node: Node::LookupJoin(kind), inputs, filter: Vec::new(), outputs, rows, cost, startup })
    }

    fn hash(&self, kind: JoinKind, probe: &Arc<Plan>, build: &Arc<Plan>, mut on: Vec<Expr>) -> Plan {
        let (rows, outputs) = self.joined(kind, probe, build, &on);
        let mut keys = [Vec::new(), Vec::new()];
        on.retain(|condition| {
            let side = |arg| match (touches(arg, &probe.outputs), touches(arg, &build.outputs)) {
                (true, false) => Some(0),
                (false, true) => Some(1),
                _ => None,
            };
            if let (Op::Compare(Comparison::EQUAL), [a, b]) = (&condition.op, &condition.args[..])
                && let (Some(a_side), Some(b_side)) = (side(a), side(b))
                && a_side != b_side
                && !condition.is_volatile()
            {
                keys[a_side].push(a.clone());
                keys[b_side].push(b.clone());
                return false;
            }
            true
        });
        let pairs = if keys[0].is_empty() { probe.rows * build.rows } else { rows };
        let ready = build.cost + build.rows * BUILD;
        let (cost, startup) = (ready + probe.cost + probe.rows * PROBE + pairs * STEP, ready + probe.startup);
        let inputs = vec![probe.clone(), build.clone()];
        Plan { node: Node::HashJoin { kind, keys, on }, inputs, filter: Vec::new(), outputs, rows, cost, startup }
    }

    /// How many rows a join gives, and in which registers.
    fn joined(&self, kind: JoinKind, left: &Plan, right: &Plan, on: &[Expr]) -> (f64, Arc<[Register]>) {
        self.rests_on_estimates.set(true);
        let mut both = [&left.outputs[..], &right.outputs].concat();
        both.sort_unstable();
        let pairs = (left.rows * right.rows * self.selectivity(on, &both)).clamp(1.0, 1e30);
        match kind {
            JoinKind::Inner => (pairs, both.into()),
            JoinKind::Left => (pairs.max(left.rows), both.into()),
            JoinKind::Full => (pairs.max(left.rows).max(right.rows), both.into()),
            JoinKind::Semi => (pairs.min(left.rows), left.outputs.clone()),
            JoinKind::Anti => ((left.rows - pairs).max(left.rows / 10.0).max(1.0), left.outputs.clone()),
        }
    }
}

/// A plan's cost, and a guess at what its rows will cost later.
fn weight(plan: &Plan) -> f64 {
    plan.cost + plan.rows * 10.0
}
