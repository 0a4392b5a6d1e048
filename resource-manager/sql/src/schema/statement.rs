//! DDL as it was written. CREATE TABLE is a list of alterations to an empty table, and CREATE INDEX is one more.

use sqlparser::ast;

use crate::catalog::{Event, Generation, OnChange, RoutineKind, Timing};
use crate::value::Type;

#[derive(Debug)]
pub enum Ddl {
    CreateTable {
        name: String,
        temporary: bool,
        if_not_exists: bool,
        content: Content,
    },
    AlterTable {
        name: String,
        if_exists: bool,
        alterations: Vec<Alteration>,
    },
    CreateView {
        name: String,
        replace: bool,
        if_not_exists: bool,
        columns: Vec<String>,
        query: String,
    },
    CreateSequence {
        name: String,
        if_not_exists: bool,
        options: SequenceOptions,
    },
    AlterSequence {
        name: String,
        if_exists: bool,
        options: SequenceOptions,
    },
    /// `kind` is as `Relation::kind` has it.
    Drop {
        kind: &'static str,
        names: Vec<String>,
        only_temporary: bool,
        removal: Removal,
    },
    DropIndex {
        names: Vec<String>,
        table: Option<String>,
        removal: Removal,
    },
    CreateRoutine {
        name: String,
        kind: RoutineKind,
        is_body: bool,
        replace: bool,
        if_not_exists: bool,
        source: String,
    },
    /// Only checks that it still compiles.
    CompileRoutine {
        name: String,
        kind: RoutineKind,
    },
    DropRoutine {
        name: String,
        kind: RoutineKind,
        only_body: bool,
        removal: Removal,
    },
    CreateTrigger {
        replace: bool,
        header: TriggerHeader,
        source: String,
    },
    /// With no `enabled`, it only checks that the trigger still compiles.
    AlterTrigger {
        name: String,
        enabled: Option<bool>,
    },
    DropTrigger {
        name: String,
        table: Option<String>,
        if_exists: bool,
    },
    /// Unless it says whether to restart, only AUTO_INCREMENT does.
    Truncate {
        names: Vec<String>,
        restart: Option<bool>,
        cascade: bool,
    },
}

#[derive(Debug)]
pub struct TriggerHeader {
    pub name: String,
    pub if_not_exists: bool,
    pub timing: Timing,
    pub events: Vec<Event>,
    pub columns: Vec<String>,
    pub table: String,
    /// What it calls the old row and the new.
    pub rows: [String; 2],
    pub for_each_row: bool,
    pub enabled: bool,
}

#[derive(Debug)]
pub enum Content {
    Defined(Vec<Alteration>),
    Selected(Box<ast::Query>),
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Removal {
    pub if_exists: bool,
    pub cascade: bool,
}

#[derive(Debug)]
pub enum Alteration {
    /// With what its definition says beyond the type.
    AddColumn {
        name: String,
        kind: Type,
        if_not_exists: bool,
        details: Vec<Alteration>,
    },
    DropColumn(String, Removal),
    RenameColumn(String, String),
    SetType(String, Type),
    SetNotNull(String, bool),
    SetDefault(String, Option<String>),
    Generate(String, Generation, SequenceOptions),
    /// MySQL's `AUTO_INCREMENT = n`.
    CountFrom(i64),
    /// Without a name, it gets one like PostgreSQL's.
    Add(Option<String>, Constraint),
    /// A constraint or an index. With no name, the primary key.
    Drop(Option<String>, Removal),
    RenameConstraint(String, String),
    Rename(String),
}

#[derive(Debug)]
pub enum Constraint {
    /// Each column comes with whether it descends.
    Index {
        role: Role,
        columns: Vec<(String, bool)>,
    },
    Check(String),
    Foreign {
        columns: Vec<String>,
        parent: String,
        parent_columns: Vec<String>,
        on_delete: OnChange,
        on_update: OnChange,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Primary,
    Within {
        unique: bool,
    },
    /// From CREATE INDEX, whose names must differ across tables too.
    Standalone {
        unique: bool,
        if_not_exists: bool,
    },
}

#[derive(Debug, Clone, Copy, Default)]
pub struct SequenceOptions {
    pub kind: Option<Type>,
    pub start: Option<i64>,
    pub increment: Option<i64>,
    /// `Some(None)` is NO MINVALUE.
    pub min: Option<Option<i64>>,
    pub max: Option<Option<i64>>,
    pub cycle: Option<bool>,
    /// `Some(None)` restarts at the start.
    pub restart: Option<Option<i64>>,
}
