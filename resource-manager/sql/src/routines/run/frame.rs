//! Where variables live: in a frame for each call, and for a package's in the session.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;
use unanim_engine::TableId;
use unanim_proto::{Error, SqlState};

use super::deep::Deep;
use crate::catalog::{Routine, RoutineKind, Schema};
use crate::execute::{Grant, Pool, Result};
use crate::routines::datum::{Datum, Selector, charge};
use crate::routines::kind::Kind;
use crate::routines::tree::Unit;
use crate::statement::Environment;

/// Less than an operator has, since a statement may have a thousand frames.
const FRAME_FREE_BYTES: usize = 8 << 10;

pub struct Frame {
    pub unit: Arc<Unit>,
    /// What the unit was compiled for. Whatever it calls is compiled for the same, so that the two agree.
    pub schema: Arc<Schema>,
    level: usize,
    /// The frame in which its subprogram was declared, whoever called that.
    parent: Option<Arc<Frame>>,
    slots: Arc<Mutex<Slots>>,
}

struct Slots {
    data: Vec<Datum>,
    grant: Grant,
}

/// What routines keep in a session.
#[derive(Default)]
pub struct Memory {
    packages: BTreeMap<TableId, Instance>,
    /// The cursor that is called SQL.
    pub(super) implicit: Implicit,
    pub(super) turn_began: Option<Instant>,
}

/// A package's variables. They outlast a compilation unless its source or their types have changed.
struct Instance {
    routine: Arc<Routine>,
    unit: Arc<Unit>,
    slots: Arc<Mutex<Slots>>,
    /// Unset while its first values are being given, and for good if that is cut short.
    is_started: bool,
    /// Whether the present statement has used it.
    is_in_use: bool,
}

#[derive(Default)]
pub struct Implicit {
    pub rows: Option<u64>,
    /// Those of the last FORALL.
    pub counts: Option<Datum>,
    pub exceptions: Option<Datum>,
}

impl Memory {
    pub fn has_variables(&self) -> bool {
        self.packages.values().any(|it| !it.unit.slots.is_empty())
    }

    pub fn end_statement(&mut self) {
        (self.implicit, self.turn_began) = Default::default();
        self.packages.retain(|_, it| it.is_started);
        self.packages.values_mut().for_each(|it| it.is_in_use = false);
    }
}

impl Slots {
    fn new(data: Vec<Datum>, pool: &Arc<Pool>) -> Result<Arc<Mutex<Self>>> {
        let mut grant = Grant::with_allowance(pool, FRAME_FREE_BYTES);
        charge(&mut grant, data.iter().map(Datum::size).sum())?;
        Ok(Arc::new(Mutex::new(Self { data, grant })))
    }
}

impl Frame {
    pub fn outermost(unit: Arc<Unit>, schema: Arc<Schema>, pool: &Arc<Pool>) -> Result<Arc<Self>> {
        let slots = Slots::new(unit.slots.iter().map(Datum::blank).collect(), pool)?;
        Ok(Arc::new(Self { unit, schema, level: 0, parent: None, slots }))
    }

    /// The frame for a call of a subprogram that was declared in this one.
    pub fn inner(self: &Arc<Self>, mut data: Vec<Datum>, kinds: &[Kind], pool: &Arc<Pool>) -> Result<Arc<Self>> {
        data.extend(kinds[data.len()..].iter().map(Datum::blank));
        let (unit, schema, slots) = (self.unit.clone(), self.schema.clone(), Slots::new(data, pool)?);
        Ok(Arc::new(Self { unit, schema, level: self.level + 1, parent: Some(self.clone()), slots }))
    }

    pub fn at(mut self: &Arc<Self>, level: usize) -> &Arc<Self> {
        while let Some(parent) = self.parent.as_ref().filter(|_| self.level > level) {
            self = parent;
        }
        self
    }

    pub fn read<T>(&self, slot: usize, read: impl FnOnce(&Datum) -> T) -> T {
        read(&self.slots.lock().data[slot])
    }

    pub fn get(&self, slot: usize) -> Datum {
        self.read(slot, Datum::clone)
    }

    /// Changes a part of a variable, which grows by no more than `growth` bytes.
    pub fn change(
        &self,
        (slot, path): (usize, &[Selector<'_>]),
        growth: usize,
        pool: &Arc<Pool>,
        change: &mut dyn FnMut(&mut Datum) -> Result<()>,
    ) -> Result<()> {
        let Slots { data, grant } = &mut *self.slots.lock();
        data[slot].metered(grant, growth, |datum| datum.change(path, growth, pool, change))
    }
}

impl Environment<'_> {
    /// The outermost frame of a stored routine. A package is started when the session first needs it.
    pub(super) fn stored<'s>(&'s mut self, schema: &'s Arc<Schema>, id: TableId) -> BoxFuture<'s, Result<Arc<Frame>>> {
        Box::pin(async move {
            let unit = match schema.compiled(id) {
                Some(unit) => unit,
                None => {
                    let schema = schema.clone();
                    self.database.bind_elsewhere(move || schema.program(id)).await?
                }
            };
            let (routine, packages) = (schema.routine_by_id(id)?, &mut self.session.routines.packages);
            if let Some(instance) = packages.get_mut(&id)
                && Arc::ptr_eq(&instance.routine, routine)
                && (Arc::ptr_eq(&instance.unit, &unit) || instance.unit.slots == unit.slots)
            {
                (instance.unit, instance.is_in_use) = (unit.clone(), true);
                return Ok(Arc::new(Frame {
                    unit,
                    schema: schema.clone(),
                    level: 0,
                    parent: None,
                    slots: instance.slots.clone(),
                }));
            }
            if packages.get(&id).is_some_and(|it| it.is_in_use && !it.unit.slots.is_empty()) {
                let message =
                    format!("package {:?} has been replaced while the statement was using its variables", routine.name);
                return Err(Error::new(SqlState::WRONG_STATE, message).into());
            }
            let frame = Frame::outermost(unit.clone(), schema.clone(), &self.database.pool)?;
            if routine.kind == RoutineKind::Package {
                packages.retain(|&id, _| schema.by_id(id).is_some());
                packages.insert(
                    id,
                    Instance {
                        routine: routine.clone(),
                        unit,
                        slots: frame.slots.clone(),
                        is_started: false,
                        is_in_use: true,
                    },
                );
                let mut inner = self.deeper()?;
                let started = Deep::new(inner.block(&frame, &frame.unit.start)).await;
                let packages = &mut self.session.routines.packages;
                if let Some(instance) = packages.remove(&id).filter(|_| started.is_ok()) {
                    packages.insert(id, Instance { is_started: true, ..instance });
                }
                started?;
            }
            Ok(frame)
        })
    }
}
