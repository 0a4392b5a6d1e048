//! The catalog as tables: `SHOW TABLES`, `DESCRIBE` and their like.

use std::sync::Arc;

use unanim_proto::Value;

use crate::catalog::{
    Column, Event, Filler, Generation, Index, OnChange, Relation, Routine, Schema, Table, Timing, Trigger, is_temporary,
};
use crate::functions::like;
use crate::schema::{no_routine, no_trigger};
use crate::{Database, Listing, Output, Result, SessionState};

impl Database {
    pub async fn show(&self, session: &SessionState, listing: &Listing) -> Result<Output> {
        let schema = self.schema(session);
        if let Listing::Routines | Listing::Triggers = listing {
            // Each is compiled, to tell whether it is valid.
            let listing = listing.clone();
            return self.bind_elsewhere(move || Self::list(&schema, &listing)).await;
        }
        Self::list(&schema, listing)
    }

    fn list(schema: &Schema, listing: &Listing) -> Result<Output> {
        let mut relations: Vec<_> = schema.relations().collect();
        relations.sort_by_key(|relation| relation.name());
        Ok(match listing {
            Listing::Tables { like } => {
                let mut rows = Vec::new();
                for relation in relations.into_iter().filter(|it| matches!(it, Relation::Table(_) | Relation::View(_)))
                {
                    if like.as_ref().map_or(Ok(true), |pattern| like::matches(relation.name(), pattern, "\\"))? {
                        let kind = if is_temporary(relation.id()) { "temporary" } else { relation.kind() };
                        rows.push(vec![relation.name().into(), kind.into()]);
                    }
                }
                Output::table(&["name", "type"], rows)
            }
            Listing::Sequences => {
                let row = |relation: &Relation| {
                    let Relation::Sequence(it) = relation else { return None };
                    Some(vec![
                        Value::from(&it.name),
                        it.start.into(),
                        it.increment.into(),
                        it.min.into(),
                        it.max.into(),
                        it.cycle.into(),
                    ])
                };
                Output::table(
                    &["name", "start", "increment", "min", "max", "cycle"],
                    relations.into_iter().filter_map(row),
                )
            }
            Listing::Columns(name) => {
                let rows: Vec<_> = match schema.get(name)? {
                    Relation::Table(table) => {
                        table.live_columns().map(|(position, it)| column(table, position, it)).collect()
                    }
                    Relation::View(view) => {
                        let row = |(name, kind): &(String, _)| {
                            vec![name.into(), format!("{kind}").into(), true.into(), Value::Null, Value::Null]
                        };
                        view.columns.iter().map(row).collect()
                    }
                    other => return Err(other.is_not_a("table")),
                };
                Output::table(&["name", "type", "nullable", "key", "default"], rows)
            }
            Listing::Constraints(name) => {
                Output::table(&["name", "type", "definition"], constraints(schema, schema.table(name)?))
            }
            Listing::Routines => {
                let row = |it: &Arc<Routine>| {
                    vec![Value::from(&it.name), it.kind.name().into(), problem(schema.program(it.id))]
                };
                Output::table(
                    &["name", "type", "problem"],
                    relations.into_iter().filter_map(Relation::as_routine).map(row),
                )
            }
            Listing::Triggers => {
                let rows =
                    relations.iter().flat_map(|owner| owner.triggers().iter().map(|it| trigger(schema, owner, it)));
                Output::table(&["name", "table", "timing", "events", "for_each", "enabled", "problem"], rows)
            }
            Listing::Source { name, is_trigger: true } => {
                let (_, trigger) = schema.trigger(name).ok_or_else(|| no_trigger(name))?;
                Output::table(&["source"], [vec![Value::from(&trigger.source)]])
            }
            Listing::Source { name, is_trigger: false } => {
                let routine = schema.routine(name).ok_or_else(|| no_routine("routine", name))?;
                Output::table(&["source"], [&routine.source].into_iter().chain(&routine.body).map(|it| vec![it.into()]))
            }
        })
    }
}

fn problem<T>(compiled: Result<T>) -> Value {
    compiled.err().map(|error| error.message().to_owned()).into()
}

fn trigger(schema: &Schema, owner: &Relation, trigger: &Trigger) -> Vec<Value> {
    let timing = match trigger.timing {
        Timing::Before => "BEFORE",
        Timing::After => "AFTER",
        Timing::InsteadOf => "INSTEAD OF",
    };
    let event = |event: &Event| match owner.as_table() {
        Some(table) if *event == Event::Update && !trigger.columns.is_empty() => {
            format!("UPDATE OF {}", table.column_list(trigger.columns.iter().copied()))
        }
        _ => format!("{event:?}").to_uppercase(),
    };
    vec![
        Value::from(&trigger.name),
        owner.name().into(),
        timing.into(),
        trigger.events.iter().map(event).collect::<Vec<_>>().join(" OR ").into(),
        if trigger.for_each_row { "ROW" } else { "STATEMENT" }.into(),
        trigger.enabled.into(),
        problem(schema.trigger_program(owner.id(), trigger)),
    ]
}

fn column(table: &Table, position: usize, column: &Column) -> Vec<Value> {
    let key = table
        .all_indexes()
        .find(|index| index.positions().any(|it| it == position))
        .map(|index| index_kind(table, index));
    let default = column.default.as_ref().map(|filler| match filler {
        Filler::Expression { text, .. } => text,
        Filler::Sequence(_, Generation::ByDefault) => "GENERATED BY DEFAULT AS IDENTITY",
        Filler::Sequence(_, Generation::Always) => "GENERATED ALWAYS AS IDENTITY",
        Filler::Sequence(_, Generation::AutoIncrement) => "AUTO_INCREMENT",
    });
    vec![
        Value::from(&column.name),
        column.kind.to_string().into(),
        (!column.not_null).into(),
        key.into(),
        default.into(),
    ]
}

fn index_kind(table: &Table, index: &Index) -> &'static str {
    match index.unique {
        _ if index.storage == table.primary.storage => "PRIMARY KEY",
        true => "UNIQUE",
        false => "INDEX",
    }
}

fn constraints(schema: &Schema, table: &Table) -> Vec<Vec<Value>> {
    let row = |name: &String, kind: &str, definition: String| vec![name.into(), kind.into(), definition.into()];
    let mut rows = Vec::new();
    for index in table.all_indexes().filter(|index| !index.columns.is_empty()) {
        let columns = index
            .columns
            .iter()
            .map(|it| table.columns[it.position].name.clone() + if it.descending { " DESC" } else { "" });
        rows.push(row(&index.name, index_kind(table, index), format!("({})", columns.collect::<Vec<_>>().join(", "))));
    }
    rows.extend(table.checks.iter().map(|check| row(&check.name, "CHECK", format!("({})", check.text))));
    for key in &table.foreign_keys {
        let Some(parent) = schema.by_id(key.parent).and_then(Relation::as_table) else { continue };
        let action = |event, action| match action {
            OnChange::NoAction => String::new(),
            OnChange::Restrict => format!(" ON {event} RESTRICT"),
            OnChange::Cascade => format!(" ON {event} CASCADE"),
            OnChange::SetNull => format!(" ON {event} SET NULL"),
        };
        let (ours, theirs) = (table.column_list(key.columns.clone()), parent.column_list(key.parent_columns.clone()));
        let actions = action("DELETE", key.on_delete) + &action("UPDATE", key.on_update);
        rows.push(row(&key.name, "FOREIGN KEY", format!("({ours}) REFERENCES {} ({theirs}){actions}", parent.name)));
    }
    rows
}
