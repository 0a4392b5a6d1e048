//! A plan as text.

use std::collections::BTreeMap;

use super::{Action, Effect, JoinKind, Node, Operator, Plan, Query, Write};
use crate::expr::{Expr, Register};

/// What EXPLAIN ANALYZE has seen of each plan, by its address: how many rows it gave, and how often it was started.
pub type Counts = BTreeMap<usize, (u64, u64)>;

struct Lines<'a> {
    query: &'a Query,
    counts: Option<&'a Counts>,
    lines: Vec<String>,
    /// The subqueries that the lines so far refer to.
    mentioned: Vec<usize>,
}

pub fn explain(query: &Query, counts: Option<&Counts>) -> Vec<String> {
    let mut lines = Lines { query, counts, lines: Vec::new(), mentioned: Vec::new() };
    match &query.action {
        Action::Select(plan, _) => lines.plan(plan, 0),
        Action::Write(write) => lines.write(write),
        Action::Lock(_) | Action::Block(_) => {}
    }
    let mut shown = 0;
    while let Some(&number) = lines.mentioned.get(shown) {
        lines.lines.push(format!("Subquery {number}"));
        lines.plan(&query.subqueries[number - 1].plan, 1);
        shown += 1;
    }
    lines.lines
}

impl Lines<'_> {
    fn label(&self, register: Register) -> String {
        self.query.registers[register].label.clone()
    }

    fn show<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>, separator: &str) -> String {
        let mut shown = Vec::new();
        for expr in exprs {
            expr.any(&mut |op| {
                if let crate::expr::Op::Subquery(subquery) = op
                    && !self.mentioned.contains(&subquery.0.number)
                {
                    self.mentioned.push(subquery.0.number);
                }
                false
            });
            shown.push(expr.show(&|register| self.label(register)));
        }
        shown.join(separator)
    }

    fn write(&mut self, write: &Write) {
        let verb = match &write.clauses[..] {
            [only] if only.condition.is_none() => match only.effect {
                Effect::Insert(_) if write.target.is_none() => "Insert",
                Effect::Update(_) => "Update",
                Effect::Delete => "Delete",
                _ => "Merge",
            },
            _ => "Merge",
        };
        self.lines.push(format!("{verb} on {}", write.table.name));
        self.plan(&write.input, 1);
    }

    fn plan(&mut self, plan: &Plan, depth: usize) {
        let (title, mut details) = self.node(&plan.node);
        details.push(("Filter", self.show(&plan.filter, " AND ")));
        let actual = match self.counts.map(|counts| counts.get(&std::ptr::from_ref(plan).addr())) {
            None => String::new(),
            Some(None) => " (never run)".to_owned(),
            Some(Some((rows, loops))) => format!(" (actual rows={rows} loops={loops})"),
        };
        let (indent, arrow) = ("  ".repeat(depth), if depth > 0 { "-> " } else { "" });
        let Plan { startup, cost, rows, .. } = plan;
        self.lines.push(format!("{indent}{arrow}{title}  (cost={startup:.1}..{cost:.1} rows={rows:.0}){actual}"));
        let details = details.iter().filter(|(_, text)| !text.is_empty());
        self.lines.extend(details.map(|(name, text)| format!("{indent}{}  {name}: {text}", " ".repeat(arrow.len()))));
        plan.inputs.iter().for_each(|input| self.plan(input, depth + 1 + usize::from(depth > 0)));
    }

    fn node(&mut self, node: &Node) -> (String, Vec<(&'static str, String)>) {
        let join =
            |kind: &JoinKind| if *kind == JoinKind::Inner { "Join".to_owned() } else { format!("{kind:?} Join") };
        match node {
            Node::Scan(access) => {
                let (table, alias, index) = (&access.source.table, &access.source.alias, access.index());
                let on = if *alias == table.name { alias.clone() } else { format!("{} {alias}", table.name) };
                let title = match access.secondary {
                    None if access.narrowed() == 0 && !access.backwards => format!("Seq Scan on {on}"),
                    _ if access.backwards => format!("Index Scan Backward using {} on {on}", index.name),
                    _ => format!("Index Scan using {} on {on}", index.name),
                };
                (title, vec![("Narrowed by", table.column_list(index.positions().take(access.narrowed())))])
            }
            Node::LookupJoin(kind) => (format!("Index Lookup {}", join(kind)), Vec::new()),
            Node::HashJoin { kind, keys: [probe, build], on } => {
                let keys: Vec<_> = probe.iter().zip(build).map(|(a, b)| self.show([a, b], " = ")).collect();
                let title = format!("{} {}", if keys.is_empty() { "Nested Loop" } else { "Hash" }, join(kind));
                (title, vec![("Keys", keys.join(" AND ")), ("On", self.show(on, " AND "))])
            }
            Node::Apply(operator) => {
                let (title, details) = self.operator(operator);
                (title.to_owned(), details)
            }
        }
    }

    fn operator(&mut self, operator: &Operator) -> (&'static str, Vec<(&'static str, String)>) {
        let labels = |registers: &[Register]| registers.iter().map(|&it| self.label(it)).collect::<Vec<_>>().join(", ");
        match operator {
            Operator::Values(..) => ("Values", Vec::new()),
            Operator::Series(_, bounds) => ("Series", vec![("From, to, by", self.show(bounds, ", "))]),
            Operator::Project(computed) => {
                ("Project", vec![("Computes", self.show(computed.iter().map(|it| &it.1), ", "))])
            }
            Operator::Aggregate(grouping) => ("Aggregate", vec![("Group by", labels(&grouping.keys))]),
            Operator::Sort { keys, .. } => {
                let keys = keys.iter().map(|key| self.label(key.by) + if key.descending { " DESC" } else { "" });
                ("Sort", vec![("Keys", keys.collect::<Vec<_>>().join(", "))])
            }
            Operator::Unique(keys) => ("Unique", vec![("Keys", labels(keys))]),
            Operator::Lock(_) => ("Lock Rows", Vec::new()),
            Operator::Limit(_) => ("Limit", Vec::new()),
            Operator::Repeat(_) => ("Repeat", Vec::new()),
            Operator::Materialize => ("Materialize", Vec::new()),
            Operator::Append(..) => ("Append", Vec::new()),
            Operator::Recursion { .. } => ("Recursion", Vec::new()),
            Operator::LastRound(..) => ("Last Round", Vec::new()),
        }
    }
}
