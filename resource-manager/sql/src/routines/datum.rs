//! What a variable holds, and the memory that it takes from the node's pool.

use std::sync::Arc;

use parking_lot::Mutex;
use unanim_proto::{Error, SqlState, Value};

use super::collection::{Collection, Key};
use super::exception::{VALUE_ERROR, fault};
use super::kind::{Kind, Shape};
use super::run::OpenCursor;
use crate::execute::{FREE_BYTES, Grant, Pool, Result};
use crate::value::cast::cast;
use crate::value::{self, is_null};

#[derive(Clone)]
pub enum Datum {
    Scalar(Value),
    Record(Vec<Datum>),
    /// Copies share it until one is changed. `None` is NULL, or for an associative array empty.
    Collection(Option<Arc<Collection>>),
    /// Copies are the same cursor. `None` while it is closed.
    Cursor(Arc<Mutex<Option<OpenCursor>>>),
}

/// One step from a variable to a part of it.
pub enum Selector<'k> {
    Field(usize),
    Element(Key, &'k Shape),
}

impl<T: Into<Value>> From<T> for Datum {
    fn from(value: T) -> Self {
        Self::Scalar(value.into())
    }
}

impl Datum {
    pub const NULL: Self = Self::Scalar(Value::Null);

    /// What a variable starts as.
    pub fn blank(kind: &Kind) -> Self {
        match kind {
            Kind::Scalar { .. } => Self::NULL,
            Kind::Record(fields) => {
                let field = |it: &super::kind::Field| match &it.default {
                    Value::Null => Self::blank(&it.kind),
                    default => default.clone().into(),
                };
                Self::Record(fields.iter().map(field).collect())
            }
            Kind::Collection(_) => Self::Collection(None),
            Kind::Cursor => Self::Cursor(Arc::default()),
        }
    }

    /// Converts it for a variable of this kind.
    pub fn conform(self, kind: &Kind) -> Result<Self> {
        Ok(match (self, kind) {
            (Self::Scalar(value), Kind::Scalar { not_null: true, .. }) if is_null(&value) => {
                return Err(fault(VALUE_ERROR, "NULL is assigned to something that is declared NOT NULL"));
            }
            (Self::Scalar(value), Kind::Scalar { kind: to, .. }) => {
                Self::Scalar(kind.in_range(cast(value, *to, false)?)?)
            }
            (Self::Scalar(Value::Null), _) => Self::blank(kind),
            (Self::Record(values), Kind::Record(fields)) if values.len() == fields.len() => {
                let conformed = values.into_iter().zip(&**fields).map(|(value, field)| value.conform(&field.kind));
                Self::Record(conformed.collect::<Result<_>>()?)
            }
            (same @ Self::Collection(_), Kind::Collection(_)) | (same @ Self::Cursor(_), Kind::Cursor) => same,
            _ => return Err(Error::new(SqlState::TYPE_MISMATCH, format!("the value is not {kind}")).into()),
        })
    }

    /// For one that the compiler has found to be a single value.
    pub fn into_value(self) -> Value {
        if let Self::Scalar(value) = self { value } else { Value::Null }
    }

    /// What it takes in memory, beyond what a large collection has asked the pool for itself.
    pub fn size(&self) -> usize {
        match self {
            Self::Scalar(value) => value::size(value),
            Self::Record(fields) => size_of::<Self>() + fields.iter().map(Self::size).sum::<usize>(),
            Self::Collection(Some(collection)) => size_of::<Collection>() + collection.bytes().min(FREE_BYTES),
            Self::Collection(None) | Self::Cursor(_) => size_of::<Self>(),
        }
    }

    /// Changes a part of it, which grows by no more than `growth` bytes.
    pub fn change(
        &mut self,
        path: &[Selector<'_>],
        growth: usize,
        pool: &Arc<Pool>,
        change: &mut dyn FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        match (path.split_first(), self) {
            (None, datum) => change(datum),
            (Some((Selector::Field(at), rest)), Self::Record(fields)) if *at < fields.len() => {
                fields[*at].change(rest, growth, pool, change)
            }
            (Some((Selector::Element(key, shape), rest)), Self::Collection(collection)) => {
                let (element, grant) = Collection::unshared(collection, shape, pool)?.element(key, shape)?;
                element.metered(grant, growth, |element| element.change(rest, growth, pool, change))
            }
            _ => Err(Error::new(SqlState::TYPE_MISMATCH, "the variable has no such part").into()),
        }
    }

    /// Has `grant` pay for a change before it is made, so that no handler can go on past the limit.
    pub fn metered(
        &mut self,
        grant: &mut Grant,
        growth: usize,
        change: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let others = grant.used().saturating_sub(self.size());
        charge(grant, grant.used() + growth)?;
        let changed = change(self);
        charge(grant, others + self.size()).and(changed)
    }
}

pub fn charge(grant: &mut Grant, bytes: usize) -> Result<()> {
    Ok(grant.resize(bytes, "a collection or a variable")?)
}
