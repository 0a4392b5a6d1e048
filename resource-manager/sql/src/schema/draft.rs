//! Works out what the catalog is to be after a DDL statement. It touches no rows, and takes no locks.

use std::collections::BTreeSet;
use std::sync::Arc;

use unanim_engine::{TableId, UNGUARDED};
use unanim_host::HybridClock;
use unanim_proto::{Error, SqlState};

use super::{Alteration, Content, Ddl, Removal, SequenceOptions};
use crate::bind::Binder;
use crate::catalog::{Filler, Generation, Index, Relation, Schema, Sequence, Table, View, is_temporary};
use crate::plan::Query;
use crate::value::Type;
use crate::{Result, parse, unsupported};

const RELATIONS_MAX: usize = 10_000;
const NAME_BYTES_MAX: usize = 255;

pub struct Draft {
    pub schema: Schema,
    /// The tables whose new storage starts empty.
    pub emptied: BTreeSet<TableId>,
    /// For CREATE TABLE AS.
    pub fill: Option<Arc<Query>>,
}

pub struct Editor<'a> {
    pub schema: Schema,
    clock: &'a HybridClock,
}

pub fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > NAME_BYTES_MAX {
        return Err(Error::new(SqlState::LIMIT_EXCEEDED, format!("a name has from 1 to {NAME_BYTES_MAX} bytes")));
    }
    Ok(())
}

pub fn exists(name: &str) -> Error {
    Error::new(SqlState::DUPLICATE_TABLE, format!("{name:?} exists already"))
}

/// `stem`, with a number after it if that is needed.
pub fn free_name(stem: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let stem: String = stem.chars().take(NAME_BYTES_MAX / 4 - 2).collect();
    let numbered = (1..).map(|number| format!("{stem}{number}"));
    [stem.clone()].into_iter().chain(numbered).find(|name| !is_taken(name)).unwrap_or_default()
}

impl Draft {
    pub fn new(schema: Schema, ddl: &Ddl, clock: &HybridClock) -> Result<Self> {
        let (mut editor, mut emptied, mut fill) = (Editor { schema, clock }, BTreeSet::new(), None);
        match ddl {
            Ddl::CreateTable { name, temporary, if_not_exists, content } => {
                if editor.is_new(name, *temporary, *if_not_exists)? {
                    fill = editor.create_table(name, *temporary, content)?;
                }
            }
            Ddl::AlterTable { name, if_exists: true, .. } | Ddl::AlterSequence { name, if_exists: true, .. }
                if editor.schema.find(name).is_none() => {}
            Ddl::AlterTable { name, alterations, .. } => {
                editor.alter_table(Table::clone(editor.schema.table(name)?), alterations)?
            }
            Ddl::CreateView { name, replace, if_not_exists, columns, query } => {
                let earlier = editor.schema.shared.find(name).filter(|_| *replace).cloned();
                if earlier.is_some() || editor.is_new(name, false, *if_not_exists)? {
                    editor.create_view(name, columns, query, earlier)?;
                }
            }
            Ddl::CreateSequence { name, if_not_exists, options } => {
                if editor.is_new(name, false, *if_not_exists)? {
                    editor.create_sequence(name.clone(), false, options)?;
                }
            }
            Ddl::AlterSequence { name, options, .. } => {
                editor.alter_sequence(editor.schema.get(name)?.id(), options)?
            }
            Ddl::Drop { kind, names, only_temporary, removal } => {
                editor.drop(kind, names, *only_temporary, *removal)?
            }
            Ddl::DropIndex { names, table, removal } => {
                names.iter().try_for_each(|name| editor.drop_index(name, table.as_deref(), *removal))?;
            }
            Ddl::CreateRoutine { name, is_body: true, replace, if_not_exists, source, .. } => {
                editor.create_body(name, source, *replace, *if_not_exists)?
            }
            Ddl::CreateRoutine { name, kind, replace, if_not_exists, source, .. } => {
                if *replace || editor.is_new(name, false, *if_not_exists)? {
                    editor.create_routine(name, *kind, source)?;
                }
            }
            Ddl::CompileRoutine { name, kind } => editor.check_routine(name, *kind)?,
            Ddl::DropRoutine { name, kind, only_body, removal } => {
                editor.drop_routine(name, *kind, *only_body, *removal)?
            }
            Ddl::CreateTrigger { replace, header, source } => editor.create_trigger(header, *replace, source)?,
            Ddl::AlterTrigger { name, enabled } => editor.alter_trigger(name, *enabled)?,
            Ddl::DropTrigger { name, table, if_exists } => editor.drop_trigger(name, table.as_deref(), *if_exists)?,
            Ddl::Truncate { names, restart, cascade } => emptied = editor.truncate(names, *restart, *cascade)?,
        }
        if editor.schema.relations().count() > RELATIONS_MAX {
            let message = format!("a node may have {RELATIONS_MAX} tables, views, sequences and routines");
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
        }
        Ok(Self { schema: editor.schema, emptied, fill })
    }
}

impl Editor<'_> {
    /// A tick of the clock is never given twice.
    pub fn new_id(&self, temporary: bool) -> TableId {
        self.clock.tick() | if temporary { UNGUARDED } else { 0 }
    }

    pub fn put(&mut self, relation: Relation) {
        self.schema.home_of(relation.id()).put(relation);
    }

    pub fn put_table(&mut self, table: Table) {
        self.put(Relation::Table(Arc::new(table)));
    }

    /// Makes a table differ from itself, so that it is locked and its plans are made again.
    pub fn touch(&mut self, id: TableId) {
        if let Some(table) = self.schema.by_id(id).and_then(Relation::as_table) {
            self.put_table(Table::clone(table));
        }
    }

    pub fn is_taken(&self, name: &str, temporary: bool) -> bool {
        if temporary { &self.schema.temporary } else { &self.schema.shared }.find(name).is_some()
    }

    fn is_new(&self, name: &str, temporary: bool, if_not_exists: bool) -> Result<bool> {
        check_name(name)?;
        match self.is_taken(name, temporary) {
            true if !if_not_exists => Err(exists(name)),
            is_taken => Ok(!is_taken),
        }
    }

    pub fn new_index(&self, name: String, temporary: bool) -> Index {
        Index {
            name,
            storage: self.new_id(temporary),
            guard: self.new_id(temporary),
            columns: Vec::new(),
            unique: false,
        }
    }

    /// Gives a table and its indexes new, empty storage.
    pub fn relocate(&self, table: &mut Table) {
        for index in table.indexes.iter_mut().chain([&mut table.primary]) {
            index.storage = self.new_id(is_temporary(table.id));
        }
        table.statistics = Arc::default();
    }

    fn create_table(&mut self, name: &str, temporary: bool, content: &Content) -> Result<Option<Arc<Query>>> {
        let primary = self.new_index(format!("{name}_rows"), temporary);
        let (id, before) = (primary.storage, self.schema.clone());
        let (columns, indexes, checks, foreign_keys, triggers, statistics) = Default::default();
        let table =
            Table { id, name: name.to_owned(), columns, primary, indexes, checks, foreign_keys, triggers, statistics };
        let query = match content {
            Content::Defined(alterations) => return self.alter_table(table, alterations).map(|()| None),
            Content::Selected(query) => query,
        };
        let column = |(name, kind)| {
            let kind = if kind == Type::Whole { Type::NUMERIC } else { kind };
            Alteration::AddColumn { name, kind, if_not_exists: false, details: Vec::new() }
        };
        let (columns, _) = Binder::for_definition(&before).describe(query)?;
        self.alter_table(table, &columns.into_iter().map(column).collect::<Vec<_>>())?;
        let table = self.schema.by_id(id).and_then(Relation::as_table).expect("it was put there just now");
        Ok(Some(Arc::new(Binder::for_definition(&before).fill(table, query)?)))
    }

    fn create_view(&mut self, name: &str, names: &[String], text: &str, earlier: Option<Relation>) -> Result<()> {
        let query = parse::query(text)?;
        let (mut columns, sources) = Binder::for_definition(&self.schema).describe(&query)?;
        if sources.iter().any(|source| is_temporary(source.id)) {
            return Err(unsupported("a view of a temporary table"));
        }
        if names.len() > columns.len() {
            return Err(Error::new(SqlState::SYNTAX, "the view names more columns than its query has"));
        }
        columns.iter_mut().zip(names).for_each(|((name, _), given)| name.clone_from(given));
        if let Some(twice) = (1..columns.len()).find(|&at| columns[..at].iter().any(|(name, _)| *name == columns[at].0))
        {
            return Err(Error::new(
                SqlState::DUPLICATE_COLUMN,
                format!("column {:?} is named twice", columns[twice].0),
            ));
        }
        let id = match &earlier {
            None => self.new_id(false),
            Some(Relation::View(view)) if columns.starts_with(&view.columns) => view.id,
            Some(Relation::View(_)) => {
                return Err(Error::new(
                    SqlState::INVALID_TABLE,
                    "a view that is replaced must keep its columns and their types",
                ));
            }
            Some(other) => return Err(other.is_not_a("view")),
        };
        self.put(Relation::View(Arc::new(View {
            id,
            name: name.to_owned(),
            columns,
            query: text.to_owned(),
            sources,
            triggers: earlier.as_ref().map(|it| it.triggers().to_vec()).unwrap_or_default(),
        })));
        // It may have come to refer to itself.
        earlier.map_or(Ok(()), |_| Binder::for_definition(&self.schema).describe(&query).map(drop))
    }

    pub fn create_sequence(&mut self, name: String, temporary: bool, options: &SequenceOptions) -> Result<TableId> {
        let id = self.new_id(temporary);
        let blank = Sequence {
            id,
            name,
            kind: Type::BigInt,
            start: 1,
            increment: 1,
            min: 1,
            max: 1,
            cycle: false,
            counter: id,
            first: 1,
            state: Arc::default(),
        };
        let options = SequenceOptions { min: options.min.or(Some(None)), max: options.max.or(Some(None)), ..*options };
        self.configure(blank, &options, true).map(|()| id)
    }

    pub fn alter_sequence(&mut self, id: TableId, options: &SequenceOptions) -> Result<()> {
        match self.schema.referred(id)? {
            Relation::Sequence(sequence) => self.configure(Sequence::clone(sequence), options, false),
            other => Err(other.is_not_a("sequence")),
        }
    }

    fn configure(&mut self, mut it: Sequence, options: &SequenceOptions, is_new: bool) -> Result<()> {
        (it.kind, it.cycle) = (options.kind.unwrap_or(it.kind), options.cycle.unwrap_or(it.cycle));
        it.increment = options.increment.unwrap_or(it.increment);
        let invalid = |problem| Error::new(SqlState::INVALID_ARGUMENT, format!("a sequence {problem}"));
        let highest = match it.kind {
            Type::SmallInt => i16::MAX.into(),
            Type::Int => i32::MAX.into(),
            Type::BigInt => i64::MAX,
            _ => return Err(invalid("is of SMALLINT, INT or BIGINT")),
        };
        let (min, max) = if it.increment > 0 { (1, highest) } else { (-highest - 1, -1) };
        (it.min, it.max) =
            (options.min.map_or(it.min, |it| it.unwrap_or(min)), options.max.map_or(it.max, |it| it.unwrap_or(max)));
        it.start = options.start.unwrap_or(if !is_new {
            it.start
        } else if it.increment > 0 {
            it.min
        } else {
            it.max
        });
        if let Some(restart) = options.restart.or(is_new.then_some(None)) {
            (it.first, it.counter, it.state) = (restart.unwrap_or(it.start), self.new_id(false), Arc::default());
        }
        let is_within = |number| (it.min..=it.max).contains(&number);
        if it.increment == 0 || it.min >= it.max || it.min < -highest - 1 || it.max > highest {
            return Err(invalid("needs a step other than zero, and a minimum below its maximum, both within its type"));
        }
        if !is_within(it.start) || (options.restart.is_some() && !is_within(it.first)) {
            return Err(invalid("must start between its minimum and its maximum"));
        }
        self.put(Relation::Sequence(Arc::new(it)));
        Ok(())
    }

    fn drop(&mut self, kind: &str, names: &[String], only_temporary: bool, removal: Removal) -> Result<()> {
        let schema =
            if only_temporary { Schema { shared: Arc::default(), ..self.schema.clone() } } else { self.schema.clone() };
        for name in names.iter().filter(|name| !removal.if_exists || schema.find(name).is_some()) {
            let relation = schema.get(name)?;
            if relation.kind() != kind {
                return Err(relation.is_not_a(kind));
            }
            self.schema.home_of(relation.id()).remove(relation.id());
            for table in relation.as_table().into_iter() {
                table.columns.iter().for_each(|column| self.drop_filler(&column.default));
                table.foreign_keys.iter().for_each(|key| self.touch(key.parent));
            }
        }
        self.settle_dependents(removal.cascade)
    }

    pub fn drop_filler(&mut self, filler: &Option<Filler>) {
        if let Some(Filler::Sequence(id, _)) = *filler {
            self.schema.home_of(id).remove(id);
        }
    }

    fn drop_index(&mut self, name: &str, table: Option<&str>, removal: Removal) -> Result<()> {
        table.map(|table| self.schema.table(table)).transpose()?;
        let has_it = |it: &&Arc<Table>| {
            table.is_none_or(|table| it.name == table) && it.indexes.iter().any(|index| index.name == name)
        };
        match &self.schema.tables().filter(has_it).cloned().collect::<Vec<_>>()[..] {
            [] if removal.if_exists => Ok(()),
            [] => Err(Error::new(SqlState::UNDEFINED_OBJECT, format!("index {name:?} does not exist"))),
            [table] => self.alter_table(Table::clone(table), &[Alteration::Drop(Some(name.to_owned()), removal)]),
            _ => Err(Error::new(
                SqlState::DUPLICATE_OBJECT,
                format!("several tables have an index {name:?}; add ON and the table"),
            )),
        }
    }

    /// Finds what refers to something that is gone, and drops that too or else refuses.
    pub fn settle_dependents(&mut self, cascade: bool) -> Result<()> {
        loop {
            let schema = self.schema.clone();
            let table = |id| schema.by_id(id).and_then(Relation::as_table);
            let lacks_source = |view: &View| {
                let is_dropped = |source: &crate::catalog::ViewSource| {
                    table(source.id).is_some_and(|it| source.used.iter().any(|&at| it.columns[at].dropped))
                };
                view.sources.iter().any(|source| schema.by_id(source.id).is_none() || is_dropped(source))
            };
            let lacks_parent = |key: &crate::catalog::ForeignKey| {
                table(key.parent).and_then(|parent| parent.referred_index(key)).is_none()
            };
            let lacks_sequence = |filler: &mut Filler| match filler {
                Filler::Expression { sequences, .. } => sequences.iter().any(|&id| schema.by_id(id).is_none()),
                Filler::Sequence(id, _) => schema.by_id(*id).is_none(),
            };
            let dependent = schema.relations().find(|relation| match relation {
                Relation::View(view) => lacks_source(view),
                Relation::Table(table) => {
                    table.foreign_keys.iter().any(lacks_parent)
                        || table
                            .columns
                            .iter()
                            .filter_map(|it| it.default.clone())
                            .any(|mut it| lacks_sequence(&mut it))
                }
                Relation::Sequence(_) | Relation::Routine(_) => false,
            });
            match dependent {
                None => return Ok(()),
                Some(it) if !cascade => {
                    let message = format!(
                        "{} {:?} depends on what is to be dropped; drop that first, or add CASCADE",
                        it.kind(),
                        it.name()
                    );
                    return Err(Error::new(SqlState::DEPENDED_ON, message));
                }
                Some(Relation::Table(table)) => {
                    let mut table = Table::clone(table);
                    table.foreign_keys.retain(|key| !lacks_parent(key));
                    table.columns.iter_mut().for_each(|column| drop(column.default.take_if(lacks_sequence)));
                    self.put_table(table);
                }
                Some(view) => self.schema.home_of(view.id()).remove(view.id()),
            }
        }
    }

    fn truncate(&mut self, names: &[String], restart: Option<bool>, cascade: bool) -> Result<BTreeSet<TableId>> {
        let schema = self.schema.clone();
        let mut waiting = names.iter().map(|name| schema.table(name)).collect::<Result<Vec<_>>>()?;
        let mut emptied: BTreeSet<_> = waiting.iter().map(|table| table.id).collect();
        while let Some(table) = waiting.pop() {
            for (child, _) in schema.children(table.id).filter(|(child, _)| emptied.insert(child.id)) {
                if !cascade {
                    return Err(unsupported(format_args!(
                        "truncating {:?} without {:?}, which refers to it,",
                        table.name, child.name
                    )));
                }
                waiting.push(child);
            }
            for column in &table.columns {
                if let Some(Filler::Sequence(id, generation)) = column.default
                    && restart.unwrap_or(generation == Generation::AutoIncrement)
                {
                    self.alter_sequence(id, &SequenceOptions { restart: Some(None), ..Default::default() })?;
                }
            }
            let mut table = Table::clone(table);
            self.relocate(&mut table);
            self.put_table(table);
        }
        Ok(emptied)
    }
}
