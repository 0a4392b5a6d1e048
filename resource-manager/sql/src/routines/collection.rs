//! Associative arrays, nested tables and VARRAYs. All three may have gaps, so all are ordered maps.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::Arc;

use unanim_proto::Value;

use super::datum::{Datum, charge};
use super::exception::{
    COLLECTION_IS_NULL, NO_DATA_FOUND, SUBSCRIPT_BEYOND_COUNT, SUBSCRIPT_OUTSIDE_LIMIT, VALUE_ERROR, fault,
};
use super::kind::{Keys, Shape};
use super::tree::{Inquiry, Mutation};
use crate::execute::{Failure, Grant, Pool, Result};
use crate::value::literal;

/// What an entry costs beside its key and its element, in a map whose nodes are half full.
const ENTRY_BYTES: usize = 96;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Integer(i64),
    Text(String),
}

pub struct Collection {
    elements: BTreeMap<Key, Datum>,
    /// How far a nested table has been extended, with the elements that were deleted.
    length: i64,
    grant: Grant,
}

impl Key {
    pub fn of(subscript: Datum, shape: &Shape) -> Result<Option<Self>> {
        Ok(match subscript.conform(&shape.key())?.into_value() {
            Value::Integer(integer) => Some(Self::Integer(integer)),
            Value::Text(text) => Some(Self::Text(text)),
            _ => None,
        })
    }

    pub fn required(subscript: Datum, shape: &Shape) -> Result<Self> {
        Self::of(subscript, shape)?.ok_or_else(|| fault(VALUE_ERROR, "a subscript is NULL"))
    }

    pub fn value(&self) -> Value {
        match self {
            Self::Integer(integer) => (*integer).into(),
            Self::Text(text) => text.into(),
        }
    }

    fn cost(&self, element: &Datum) -> usize {
        ENTRY_BYTES + element.size() + if let Self::Text(text) = self { text.len() } else { 0 }
    }
}

fn unconstructed() -> Failure {
    fault(COLLECTION_IS_NULL, "the collection is NULL; call its type's constructor first")
}

impl Collection {
    pub fn new(pool: &Arc<Pool>) -> Self {
        Self { elements: BTreeMap::new(), length: 0, grant: Grant::new(pool) }
    }

    pub fn bytes(&self) -> usize {
        self.grant.used()
    }

    pub fn into_datum(self) -> Datum {
        Datum::Collection(Some(Arc::new(self)))
    }

    /// `None` for an associative array that has never had an element.
    pub fn within<'d>(datum: &'d Datum, shape: &Shape) -> Result<Option<&'d Self>> {
        match (datum, shape.keys) {
            (Datum::Collection(Some(collection)), _) => Ok(Some(collection)),
            (_, Keys::Any(_)) => Ok(None),
            (_, Keys::Counted(_)) => Err(unconstructed()),
        }
    }

    /// For changing it, which its copies must not notice.
    pub fn unshared<'c>(place: &'c mut Option<Arc<Self>>, shape: &Shape, pool: &Arc<Pool>) -> Result<&'c mut Self> {
        if place.is_none() && matches!(shape.keys, Keys::Counted(_)) {
            return Err(unconstructed());
        }
        let shared = place.get_or_insert_with(|| Arc::new(Self::new(pool)));
        if Arc::get_mut(shared).is_none() {
            let mut grant = Grant::new(pool);
            charge(&mut grant, shared.bytes())?;
            *shared = Arc::new(Self { elements: shared.elements.clone(), length: shared.length, grant });
        }
        Ok(Arc::get_mut(shared).expect("it was copied if it was shared"))
    }

    fn check_bounds(&self, key: &Key, shape: &Shape) -> Result<()> {
        match (key, shape.keys) {
            (&Key::Integer(at), Keys::Counted(limit)) if at < 1 || limit.is_some_and(|limit| at > limit) => {
                Err(fault(SUBSCRIPT_OUTSIDE_LIMIT, format!("the subscript {at} is outside the collection's limits")))
            }
            (&Key::Integer(at), Keys::Counted(_)) if at > self.length => {
                let message = format!("the subscript {at} is beyond the collection's {} elements", self.length);
                Err(fault(SUBSCRIPT_BEYOND_COUNT, message))
            }
            _ => Ok(()),
        }
    }

    pub fn get<'d>(datum: &'d Datum, key: &Key, shape: &Shape) -> Result<&'d Datum> {
        let collection = Self::within(datum, shape)?;
        collection.map(|it| it.check_bounds(key, shape)).transpose()?;
        let missing = || fault(NO_DATA_FOUND, format!("the collection has no element {}", literal(&key.value())));
        collection.and_then(|it| it.elements.get(key)).ok_or_else(missing)
    }

    /// Adds it if it is not there. Whoever changes it pays with the grant.
    pub fn element(&mut self, key: &Key, shape: &Shape) -> Result<(&mut Datum, &mut Grant)> {
        self.check_bounds(key, shape)?;
        let element = match self.elements.entry(key.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let blank = Datum::blank(&shape.element);
                let bytes = self.grant.used() + key.cost(&blank);
                charge(&mut self.grant, bytes)?;
                entry.insert(blank)
            }
        };
        Ok((element, &mut self.grant))
    }

    /// Adds so many copies after the last element.
    pub fn extend(&mut self, element: Datum, count: i64, shape: &Shape) -> Result<()> {
        let length = self.length.saturating_add(count);
        if count < 0 || matches!(shape.keys, Keys::Counted(Some(limit)) if length > limit) {
            return Err(fault(SUBSCRIPT_OUTSIDE_LIMIT, format!("the collection cannot be extended by {count}")));
        }
        let bytes = Key::Integer(0).cost(&element).saturating_mul(count as usize).saturating_add(self.bytes());
        charge(&mut self.grant, bytes)?;
        let keys = (self.length + 1..=length).map(Key::Integer);
        self.elements.extend(keys.zip(std::iter::repeat_n(element, count as usize)));
        self.length = length;
        Ok(())
    }

    fn remove(&mut self, from: Key, to: Key) -> Result<()> {
        let mut bytes = self.bytes();
        while let Some((key, _)) = self.elements.range(&from..).next().filter(|(key, _)| **key <= to)
            && let Some((key, element)) = self.elements.remove_entry(&key.clone())
        {
            bytes = bytes.saturating_sub(key.cost(&element));
        }
        charge(&mut self.grant, bytes)
    }

    /// The entry after `key`, or with none the first.
    pub fn after(&self, key: Option<&Key>) -> Option<(&Key, &Datum)> {
        self.elements.range((key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)).next()
    }

    pub fn inquire(datum: &Datum, inquiry: Inquiry, key: Option<Key>, shape: &Shape) -> Result<Value> {
        let collection = match Self::within(datum, shape) {
            Err(_) if inquiry == Inquiry::Exists => None,
            collection => collection?,
        };
        let empty = BTreeMap::new();
        let elements = collection.map_or(&empty, |it| &it.elements);
        let found = match inquiry {
            Inquiry::Count => return Ok((elements.len() as i64).into()),
            Inquiry::Exists => return Ok(key.is_some_and(|key| elements.contains_key(&key)).into()),
            Inquiry::Limit => return Ok(if let Keys::Counted(limit) = shape.keys { limit } else { None }.into()),
            Inquiry::First => elements.first_key_value(),
            Inquiry::Last => elements.last_key_value(),
            Inquiry::Next => key.zip(collection).and_then(|(key, collection)| collection.after(Some(&key))),
            Inquiry::Prior => key.and_then(|key| elements.range(..key).next_back()),
        };
        Ok(found.map_or(Value::Null, |(key, _)| key.value()))
    }

    pub fn mutate(&mut self, mutation: Mutation, args: &[Key], shape: &Shape) -> Result<()> {
        let count = if let Some(&Key::Integer(count)) = args.first() { count } else { 1 };
        match (mutation, args) {
            (Mutation::Delete, []) => {
                (self.elements, self.length) = Default::default();
                charge(&mut self.grant, 0)
            }
            (Mutation::Delete, [from, rest @ ..]) => self.remove(from.clone(), rest.first().unwrap_or(from).clone()),
            (Mutation::Extend, [_, model]) => {
                self.check_bounds(model, shape)?;
                let missing = || fault(NO_DATA_FOUND, "the element to be copied has been deleted");
                self.extend(self.elements.get(model).ok_or_else(missing)?.clone(), count, shape)
            }
            (Mutation::Extend, _) => self.extend(Datum::blank(&shape.element), count, shape),
            (Mutation::Trim, _) if !(0..=self.length).contains(&count) => {
                Err(fault(SUBSCRIPT_BEYOND_COUNT, format!("{count} of {} elements cannot be trimmed", self.length)))
            }
            (Mutation::Trim, _) => {
                self.length -= count;
                self.remove(Key::Integer(self.length + 1), Key::Integer(i64::MAX))
            }
        }
    }
}
