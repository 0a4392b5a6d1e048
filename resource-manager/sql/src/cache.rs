//! The plans of recent statements, by their text and the types of their parameters.

use std::sync::Arc;

use lru::LruCache;

use crate::value::Type;
use crate::{Invocation, Query};

const TEXTS_MAX: usize = 1_024;
const BYTES_MAX: usize = 16 << 20;

/// A statement with many parameters that can be NULL has many combinations of types.
const VARIANTS_MAX: usize = 32;

struct Variant {
    names: Vec<String>,
    query: Arc<Query>,
    bytes: usize,
}

pub struct Cache {
    plans: LruCache<String, Vec<Variant>>,
    bytes: usize,
}

impl Default for Cache {
    fn default() -> Self {
        Self { plans: LruCache::unbounded(), bytes: 0 }
    }
}

impl Variant {
    fn suits(&self, invocation: &Invocation) -> bool {
        self.names == invocation.names
            && self.query.parameters.iter().map(|&kind| Some(kind)).eq(invocation.parameters.iter().map(Type::of))
    }
}

impl Cache {
    pub fn get(&mut self, invocation: &Invocation) -> Option<Arc<Query>> {
        self.plans.get(&invocation.sql)?.iter().find(|it| it.suits(invocation)).map(|it| it.query.clone())
    }

    pub fn put(&mut self, invocation: &Invocation, query: Arc<Query>) {
        let bytes = query.bytes + invocation.sql.len() + invocation.names.iter().map(String::len).sum::<usize>();
        if bytes > BYTES_MAX / 16 {
            return;
        }
        let variants = self.plans.get_or_insert_mut_ref(&invocation.sql, Vec::new);
        let replaced =
            variants.iter().position(|it| it.suits(invocation)).or((variants.len() >= VARIANTS_MAX).then_some(0));
        self.bytes = self.bytes + bytes - replaced.map_or(0, |at| variants.remove(at).bytes);
        variants.push(Variant { names: invocation.names.clone(), query, bytes });
        while (self.bytes > BYTES_MAX || self.plans.len() > TEXTS_MAX)
            && let Some((_, oldest)) = self.plans.pop_lru()
        {
            self.bytes -= oldest.iter().map(|it| it.bytes).sum::<usize>();
        }
    }
}
