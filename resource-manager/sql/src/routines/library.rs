//! Keeps compiled routines for as long as the catalog stays as it is.
//!
//! Compiling a call needs only the callee's interface: a header, or a package's specification. So routines may call
//! each other in circles, and one that has become invalid fails only when it is called.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use unanim_engine::TableId;
use unanim_proto::{Error, SqlState};

use super::compile::{compile_interface, compile_routine, compile_trigger};
use super::tree::Unit;
use crate::Result;
use crate::catalog::{Routine, Schema, Trigger};

const BYTES_MAX: usize = 64 << 20;

/// How many interfaces may wait for each other's.
const CHAIN_MAX: usize = 50;

/// The version of the shared catalog, the routine or trigger, and whether it is only the interface.
type Key = (u64, TableId, bool);

pub struct Library(Mutex<(LruCache<Key, Arc<Unit>>, usize)>);

thread_local! {
    /// The interfaces that this thread is in the middle of.
    static COMPILING: RefCell<Vec<TableId>> = const { RefCell::new(Vec::new()) };
}

struct Turn;

impl Turn {
    fn take(id: TableId) -> Result<Self> {
        COMPILING.with_borrow_mut(|waiting| {
            if waiting.contains(&id) || waiting.len() >= CHAIN_MAX {
                return Err(Error::new(SqlState::TOO_COMPLEX, "declarations refer to each other in a circle"));
            }
            waiting.push(id);
            Ok(Self)
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        COMPILING.with_borrow_mut(Vec::pop);
    }
}

impl Default for Library {
    fn default() -> Self {
        Self(Mutex::new((LruCache::unbounded(), 0)))
    }
}

impl fmt::Debug for Library {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Library")
    }
}

impl Schema {
    /// A routine or a trigger, if it needs no compiling.
    pub fn compiled(&self, id: TableId) -> Option<Arc<Unit>> {
        self.library().0.lock().0.get(&(self.shared.version, id, false)).cloned()
    }

    pub fn program(&self, id: TableId) -> Result<Arc<Unit>> {
        let routine = self.routine_by_id(id)?;
        self.keep(id, false, || {
            compile_routine(self, routine).map_err(|it| invalid(routine.kind.name(), &routine.name, &it))
        })
    }

    pub fn interface(&self, id: TableId) -> Result<Arc<Unit>> {
        let (routine, _turn) = (self.routine_by_id(id)?, Turn::take(id)?);
        self.keep(id, true, || {
            compile_interface(self, routine).map_err(|it| invalid(routine.kind.name(), &routine.name, &it))
        })
    }

    pub fn trigger_program(&self, owner: TableId, trigger: &Trigger) -> Result<Arc<Unit>> {
        let owner = self.referred(owner)?;
        self.keep(trigger.id, false, || {
            compile_trigger(self, owner, trigger).map_err(|it| invalid("trigger", &trigger.name, &it))
        })
    }

    pub fn routine_by_id(&self, id: TableId) -> Result<&Arc<Routine>> {
        let relation = self.referred(id)?;
        relation.as_routine().ok_or_else(|| relation.is_not_a("routine"))
    }

    fn keep(&self, id: TableId, is_interface: bool, compile: impl FnOnce() -> Result<Unit>) -> Result<Arc<Unit>> {
        let (library, key) = (&self.library().0, (self.shared.version, id, is_interface));
        if let Some(unit) = library.lock().0.get(&key) {
            return Ok(unit.clone());
        }
        let unit = Arc::new(compile()?);
        let (units, bytes) = &mut *library.lock();
        *bytes = *bytes + unit.bytes - units.put(key, unit.clone()).map_or(0, |it| it.bytes);
        while *bytes > BYTES_MAX
            && units.len() > 1
            && let Some((_, oldest)) = units.pop_lru()
        {
            *bytes -= oldest.bytes;
        }
        Ok(unit)
    }
}

/// The place is respelled, since it is not one in the statement that gets the error.
fn invalid(kind: &str, name: &str, error: &Error) -> Error {
    let cause = error.message().replace(" at Line: ", " at its line ").replace(", Column: ", ", column ");
    Error::new(error.sqlstate(), format!("{kind} {name:?} is invalid: {cause}"))
}
