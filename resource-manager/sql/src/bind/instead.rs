//! Writes to a view that has INSTEAD OF triggers. A table without storage stands for the view.

use std::sync::Arc;

use unanim_engine::Purpose;

use super::target::Target;
use super::{Binder, Typed};
use crate::Result;
use crate::catalog::{Column, Index, Names, Table, View};
use crate::plan::WaitClause;

impl Binder<'_> {
    pub(super) fn has_instead_trigger(&self, view: &View) -> bool {
        self.event.is_some_and(|event| view.triggers.iter().any(|it| it.awaits(event)))
    }

    pub(super) fn instead_target(&mut self, view: &Arc<View>, alias: &str, names: &Names) -> Result<Target> {
        let rows = self.inside(view, |binder, query| binder.query(query, None))?;
        let source = self.source(&Arc::new(stand_in(view)), alias, Purpose::Read, WaitClause::None)?;
        let mut computed = Vec::new();
        for ((field, (_, kind)), register) in rows.fields.into_iter().zip(&view.columns).zip(source.columns()) {
            self.read(register);
            computed.push((register, Typed { expr: field.value, kind: field.kind }.to(*kind)?));
        }
        let columns = self.visible_columns(&source.table, alias, source.first, names);
        Ok(Target { source, columns, through_view: Some(Vec::new()), instead: Some(rows.logical.project(computed)) })
    }
}

fn stand_in(view: &View) -> Table {
    let column = |(name, kind): &(String, _)| Column {
        name: name.clone(),
        kind: *kind,
        not_null: false,
        default: None,
        dropped: false,
    };
    let primary = Index { name: String::new(), storage: view.id, guard: view.id, columns: Vec::new(), unique: false };
    let (indexes, checks, foreign_keys, statistics) = Default::default();
    let (name, columns, triggers) =
        (view.name.clone(), view.columns.iter().map(column).collect(), view.triggers.clone());
    Table { id: view.id, name, columns, primary, indexes, checks, foreign_keys, triggers, statistics }
}
