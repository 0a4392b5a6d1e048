//! Stored routines and triggers, as their source. `routines` compiles them.

use serde::{Deserialize, Serialize};
use unanim_engine::TableId;

/// A procedure, a function or a package.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Routine {
    pub id: TableId,
    pub name: String,
    pub kind: RoutineKind,
    /// The statement that created it.
    pub source: String,
    /// The statement that created a package's body.
    pub body: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RoutineKind {
    Procedure,
    Function,
    Package,
}

/// It is a part of its table's or view's definition, so changing it waits for all who use that.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Trigger {
    pub id: TableId,
    pub name: String,
    pub timing: Timing,
    pub events: Vec<Event>,
    /// The positions that `UPDATE OF` names.
    pub columns: Vec<usize>,
    pub for_each_row: bool,
    pub enabled: bool,
    pub source: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Timing {
    Before,
    After,
    InsteadOf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    Insert,
    Update,
    Delete,
}

impl RoutineKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Procedure => "procedure",
            Self::Function => "function",
            Self::Package => "package",
        }
    }
}

impl Trigger {
    pub fn awaits(&self, event: Event) -> bool {
        self.enabled && self.events.contains(&event)
    }

    /// `assigned` are the positions that an UPDATE sets.
    pub fn fires(&self, event: Event, assigned: &[usize]) -> bool {
        let is_named = || self.columns.is_empty() || self.columns.iter().any(|it| assigned.contains(it));
        self.awaits(event) && (event != Event::Update || is_named())
    }
}
