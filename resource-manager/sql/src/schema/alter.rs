//! The alterations to one table's definition.

use unanim_proto::{Error, SqlState};

use super::draft::{Editor, check_name, exists, free_name};
use super::{Alteration, Constraint, Removal, Role, SequenceOptions};
use crate::bind::Binder;
use crate::catalog::{
    Check, Column, Filler, ForeignKey, Generation, KeyColumn, OnChange, Relation, Table, is_temporary,
};
use crate::value::Type;
use crate::{Result, unsupported};

const COLUMNS_MAX: usize = 1_600;
const KEY_COLUMNS_MAX: usize = 32;
const CONSTRAINTS_MAX: usize = 2_000;
const INDEXES_MAX: usize = 64;

fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_TABLE, message)
}

fn within(count: usize, limit: usize, what: &str) -> Result<()> {
    if count > limit {
        Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("there may be {limit} {what}")))
    } else {
        Ok(())
    }
}

/// Whether the rows of a column of one type are, as they are stored, rows of the other.
fn keeps_rows(from: Type, to: Type) -> bool {
    from.is_within(to) || matches!((from, to), (Type::Varchar(from), Type::Varchar(to)) if from <= to)
}

impl Table {
    fn constraint_names(&self) -> impl Iterator<Item = &String> {
        let indexes = self.all_indexes().filter(|index| !index.columns.is_empty()).map(|index| &index.name);
        indexes.chain(self.checks.iter().map(|it| &it.name)).chain(self.foreign_keys.iter().map(|it| &it.name))
    }

    fn has_constraint(&self, name: &str) -> bool {
        self.constraint_names().any(|it| it == name)
    }

    fn name_constraint(&self, given: Option<&String>, columns: &[usize], suffix: &str) -> Result<String> {
        let Some(name) = given else {
            let words =
                [&*self.name].into_iter().chain(columns.iter().map(|&it| &*self.columns[it].name)).chain([suffix]);
            return Ok(free_name(&words.collect::<Vec<_>>().join("_"), |name| self.has_constraint(name)));
        };
        if self.has_constraint(name) {
            let message = format!("table {:?} already has a constraint or an index {name:?}", self.name);
            return Err(Error::new(SqlState::DUPLICATE_OBJECT, message));
        }
        check_name(name).map(|()| name.clone())
    }

    fn check_column_name(&self, name: &str) -> Result<()> {
        if self.position(name).is_ok() {
            return Err(Error::new(
                SqlState::DUPLICATE_COLUMN,
                format!("table {:?} already has a column {name:?}", self.name),
            ));
        }
        check_name(name)
    }

    fn key_positions<'n>(&self, names: impl Iterator<Item = &'n String>) -> Result<Vec<usize>> {
        let positions = names.map(|name| self.position(name)).collect::<Result<Vec<_>>>()?;
        within(positions.len(), KEY_COLUMNS_MAX, "columns in a key")?;
        match (1..positions.len()).find(|&at| positions[..at].contains(&positions[at])) {
            Some(twice) => Err(Error::new(
                SqlState::DUPLICATE_COLUMN,
                format!("a key names {:?} twice", self.columns[positions[twice]].name),
            )),
            None => Ok(positions),
        }
    }

    fn drop_primary_key(&mut self) {
        (self.primary.columns, self.primary.unique, self.primary.name) =
            (Vec::new(), false, format!("{}_rows", self.name));
    }
}

impl Editor<'_> {
    /// A table with no columns yet is being created.
    pub fn alter_table(&mut self, mut table: Table, alterations: &[Alteration]) -> Result<()> {
        let (old, mut steps) = (table.clone(), Vec::new());
        for alteration in alterations {
            match alteration {
                Alteration::AddColumn { name, if_not_exists: true, .. } if old.position(name).is_ok() => {}
                Alteration::AddColumn { details, .. } => steps.extend([alteration].into_iter().chain(details)),
                other => steps.push(other),
            }
        }
        // In CREATE TABLE a constraint may come before its columns, and a foreign key before the key that it refers to.
        steps.sort_by_key(|step| match step {
            _ if !old.columns.is_empty() => 0,
            Alteration::AddColumn { .. } => 0,
            Alteration::Add(_, Constraint::Foreign { .. }) | Alteration::CountFrom(_) => 2,
            _ => 1,
        });
        for step in steps {
            self.alter(&mut table, step)?;
            within(table.columns.len(), COLUMNS_MAX, "columns in a table, counting those dropped")?;
            within(table.indexes.len(), INDEXES_MAX, "indexes on a table")?;
            within(table.checks.len() + table.foreign_keys.len(), CONSTRAINTS_MAX, "constraints on a table")?;
            if let Alteration::DropColumn(_, removal) | Alteration::Drop(_, removal) = step {
                table = self.settle_around(table, *removal)?;
            }
        }
        if table.live_columns().next().is_none() {
            return Err(unsupported("a table with no columns"));
        }
        table.compile_checks()?;

        let needs_new_rows = |(position, column): (usize, &Column)| match old.columns.get(position) {
            Some(was) => !keeps_rows(was.kind, column.kind),
            None => column.default.is_some(),
        };
        if !old.columns.is_empty()
            && (table.primary.columns != old.primary.columns || table.live_columns().any(needs_new_rows))
        {
            self.relocate(&mut table);
        }
        let changed = |a: &Table, b: &Table| {
            a.foreign_keys.iter().filter(|key| !b.foreign_keys.contains(key)).map(|key| key.parent).collect::<Vec<_>>()
        };
        let parents = [changed(&table, &old), changed(&old, &table)].concat();
        self.put_table(table);
        parents.into_iter().for_each(|parent| self.touch(parent));
        Ok(())
    }

    fn settle_around(&mut self, table: Table, removal: Removal) -> Result<Table> {
        let id = table.id;
        self.put_table(table);
        self.settle_dependents(removal.cascade)?;
        Ok(Table::clone(self.schema.referred(id)?.as_table().expect("it was put there just now")))
    }

    fn alter(&mut self, table: &mut Table, alteration: &Alteration) -> Result<()> {
        match alteration {
            Alteration::AddColumn { name, kind, .. } => {
                table.check_column_name(name)?;
                table.columns.push(Column {
                    name: name.clone(),
                    kind: *kind,
                    not_null: false,
                    default: None,
                    dropped: false,
                });
            }
            Alteration::DropColumn(name, Removal { if_exists: true, .. }) if table.position(name).is_err() => {}
            Alteration::DropColumn(name, _) => self.drop_column(table, table.position(name)?),
            Alteration::RenameColumn(from, to) => {
                let position = table.position(from)?;
                table.check_column_name(to)?;
                table.columns[position].name.clone_from(to);
            }
            Alteration::SetType(name, kind) => self.set_type(table, table.position(name)?, *kind)?,
            Alteration::SetNotNull(name, not_null) => {
                let position = table.position(name)?;
                if !not_null && table.primary.positions().any(|it| it == position) {
                    return Err(invalid(format!("column {name:?} is in the primary key, and cannot be NULL")));
                }
                table.columns[position].not_null = *not_null;
            }
            Alteration::SetDefault(name, text) => {
                let position = table.position(name)?;
                let (column, binder) = (&mut table.columns[position], Binder::for_definition(&self.schema));
                let filler = |text: &String| {
                    binder
                        .default_sequences(text, column)
                        .map(|sequences| Filler::Expression { text: text.clone(), sequences })
                };
                let filler = text.as_ref().map(filler).transpose()?;
                if matches!(&filler, Some(Filler::Expression { sequences, .. }) if sequences.iter().any(|&id| is_temporary(id)))
                    && !is_temporary(table.id)
                {
                    return Err(invalid("a lasting table cannot draw from a temporary sequence"));
                }
                self.drop_filler(&std::mem::replace(&mut column.default, filler));
            }
            Alteration::Generate(name, generation, options) => {
                self.generate(table, table.position(name)?, *generation, options)?
            }
            Alteration::CountFrom(first) => {
                let counter =
                    |column: &Column| if let Some(Filler::Sequence(id, _)) = column.default { Some(id) } else { None };
                let counter = table
                    .columns
                    .iter()
                    .find_map(counter)
                    .ok_or_else(|| invalid("the table has no AUTO_INCREMENT column"))?;
                self.alter_sequence(counter, &SequenceOptions { restart: Some(Some(*first)), ..Default::default() })?;
            }
            Alteration::Add(name, Constraint::Index { role, columns }) => {
                self.add_index(table, name.as_ref(), *role, columns)?
            }
            Alteration::Add(name, Constraint::Check(text)) => {
                let columns = table.live_columns().map(|(position, column)| (column.name.clone(), position)).collect();
                let mut check =
                    Check { name: String::new(), text: text.clone(), columns, condition: Default::default() };
                let (_, used) = Binder::for_definition(&self.schema).check(table, &check)?;
                check.columns.retain(|(_, position)| used.contains(position));
                check.name =
                    table.name_constraint(name.as_ref(), if used.len() == 1 { &used } else { &[] }, "check")?;
                table.checks.push(check);
            }
            Alteration::Add(name, Constraint::Foreign { columns, parent, parent_columns, on_delete, on_update }) => {
                let key = self.foreign_key(
                    table,
                    name.as_ref(),
                    columns,
                    (parent, parent_columns),
                    [*on_delete, *on_update],
                )?;
                table.foreign_keys.push(key);
            }
            Alteration::Drop(name, removal) => {
                let name = name.clone().unwrap_or_else(|| table.primary.name.clone());
                if !table.has_constraint(&name) && !removal.if_exists {
                    return Err(no_constraint(table, &name));
                }
                if table.primary.name == name {
                    table.drop_primary_key();
                }
                table.indexes.retain(|index| index.name != name);
                table.checks.retain(|check| check.name != name);
                table.foreign_keys.retain(|key| key.name != name);
            }
            Alteration::RenameConstraint(from, to) => {
                let (to, missing) = (table.name_constraint(Some(to), &[], "")?, no_constraint(table, from));
                let indexes = table.indexes.iter_mut().chain([&mut table.primary]).map(|index| &mut index.name);
                let others = table
                    .checks
                    .iter_mut()
                    .map(|it| &mut it.name)
                    .chain(table.foreign_keys.iter_mut().map(|it| &mut it.name));
                *indexes.chain(others).find(|name| *name == from).ok_or(missing)? = to;
            }
            Alteration::Rename(name) if self.is_taken(name, is_temporary(table.id)) => return Err(exists(name)),
            Alteration::Rename(name) => check_name(name).map(|()| table.name.clone_from(name))?,
        }
        Ok(())
    }

    /// The table's own indexes and constraints on it go with it.
    fn drop_column(&mut self, table: &mut Table, position: usize) {
        if table.primary.positions().any(|it| it == position) {
            table.drop_primary_key();
        }
        table.indexes.retain(|index| !index.positions().any(|it| it == position));
        table.checks.retain(|check| !check.columns.iter().any(|(_, it)| *it == position));
        table.foreign_keys.retain(|key| !key.columns.contains(&position));
        let column = &mut table.columns[position];
        self.drop_filler(&column.default.take());
        (column.dropped, column.not_null) = (true, false);
    }

    fn set_type(&mut self, table: &mut Table, position: usize, kind: Type) -> Result<()> {
        let is_used = |source: &crate::catalog::ViewSource| source.id == table.id && source.used.contains(&position);
        if let Some(view) =
            self.schema.relations().find(|it| matches!(it, Relation::View(view) if view.sources.iter().any(is_used)))
        {
            return Err(unsupported(format_args!("changing the type of a column that view {:?} uses", view.name())));
        }
        let is_in_key = table.foreign_keys.iter().any(|key| key.columns.contains(&position))
            || self.schema.children(table.id).any(|(_, key)| key.parent_columns.contains(&position));
        let column = &mut table.columns[position];
        if is_in_key && !(keeps_rows(column.kind, kind) && column.kind.shares_keys_with(kind)) {
            return Err(unsupported("any change but widening to the type of a column in a foreign key"));
        }
        column.kind = kind;
        match &column.default {
            Some(Filler::Expression { text, .. }) => {
                Binder::for_definition(&self.schema).default_sequences(text, column).map(drop)
            }
            Some(Filler::Sequence(id, _)) => {
                self.alter_sequence(*id, &SequenceOptions { kind: Some(kind), max: Some(None), ..Default::default() })
            }
            None => Ok(()),
        }
    }

    fn generate(
        &mut self,
        table: &mut Table,
        position: usize,
        generation: Generation,
        options: &SequenceOptions,
    ) -> Result<()> {
        let (column, temporary) = (&mut table.columns[position], is_temporary(table.id));
        // Oracle's identities are of NUMBER.
        let is_number = matches!(column.kind, Type::Numeric(_)) && generation != Generation::AutoIncrement;
        let options = SequenceOptions { kind: Some(if is_number { Type::BigInt } else { column.kind }), ..*options };
        let is_taken = |name: &str| name == table.name || self.is_taken(name, temporary);
        let name = free_name(&format!("{}_{}_seq", table.name, column.name), is_taken);
        (column.default, column.not_null) =
            (Some(Filler::Sequence(self.create_sequence(name, temporary, &options)?, generation)), true);
        Ok(())
    }

    fn add_index(
        &mut self,
        table: &mut Table,
        name: Option<&String>,
        role: Role,
        columns: &[(String, bool)],
    ) -> Result<()> {
        if let (Role::Standalone { if_not_exists, .. }, Some(name)) = (role, name)
            && (self.schema.find(name).is_some()
                || self.schema.tables().any(|it| it.all_indexes().any(|it| it.name == *name)))
        {
            return if if_not_exists { Ok(()) } else { Err(exists(name)) };
        }
        let positions = table.key_positions(columns.iter().map(|(name, _)| name))?;
        let columns = positions
            .iter()
            .zip(columns)
            .map(|(&position, &(_, descending))| KeyColumn { position, descending })
            .collect();
        let (Role::Within { unique } | Role::Standalone { unique, .. }) = role else {
            if table.primary.unique {
                return Err(invalid(format!("table {:?} can have only one primary key", table.name)));
            }
            (table.primary.name, table.primary.columns, table.primary.unique) =
                (table.name_constraint(name, &[], "pkey")?, columns, true);
            positions.into_iter().for_each(|position| table.columns[position].not_null = true);
            return Ok(());
        };
        let name = table.name_constraint(
            name,
            &positions,
            if role == (Role::Within { unique: true }) { "key" } else { "idx" },
        )?;
        table.indexes.push(crate::catalog::Index { columns, unique, ..self.new_index(name, is_temporary(table.id)) });
        Ok(())
    }

    fn foreign_key(
        &self,
        table: &Table,
        name: Option<&String>,
        columns: &[String],
        (parent, parent_columns): (&str, &[String]),
        [on_delete, on_update]: [OnChange; 2],
    ) -> Result<ForeignKey> {
        let parent = if parent == table.name { table } else { &**self.schema.table(parent)? };
        if is_temporary(parent.id) != is_temporary(table.id) {
            return Err(invalid("a foreign key cannot tie a temporary table to a lasting one"));
        }
        let (own, mut theirs) = (table.key_positions(columns.iter())?, parent.key_positions(parent_columns.iter())?);
        if theirs.is_empty() {
            theirs.extend(parent.primary.positions());
        }
        let fits = |index: &&crate::catalog::Index| {
            index.columns.len() == theirs.len()
                && own.len() == theirs.len()
                && index.positions().all(|it| theirs.contains(&it))
        };
        let index = parent.unique_indexes().find(fits).ok_or_else(|| {
            Error::new(
                SqlState::INVALID_FOREIGN_KEY,
                format!("table {:?} has no unique key of the columns referred to", parent.name),
            )
        })?;
        let columns: Vec<_> =
            index.positions().filter_map(|it| Some(own[theirs.iter().position(|&theirs| theirs == it)?])).collect();
        for (ours, theirs) in
            columns.iter().zip(index.positions()).map(|(&ours, theirs)| (&table.columns[ours], &parent.columns[theirs]))
        {
            if !ours.kind.shares_keys_with(theirs.kind) {
                let message =
                    format!("column {:?} of type {} cannot refer to one of type {}", ours.name, ours.kind, theirs.kind);
                return Err(Error::new(SqlState::TYPE_MISMATCH, message));
            }
        }
        let name = table.name_constraint(name, &own, "fkey")?;
        Ok(ForeignKey {
            name,
            columns,
            parent: parent.id,
            parent_columns: index.positions().collect(),
            on_delete,
            on_update,
        })
    }
}

fn no_constraint(table: &Table, name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_OBJECT, format!("table {:?} has no constraint or index {name:?}", table.name))
}
