//! The plans of recent statements, by their text and the types of their parameters.

use std::sync::Arc;

use lru::LruCache;

use crate::Query;
use crate::request::{Request, Role};

const TEXTS_MAX: usize = 1_024;
const BYTES_MAX: usize = 16 << 20;

/// A statement with many parameters that can be NULL has many combinations of types.
const VARIANTS_MAX: usize = 32;

struct Variant {
    role: Role,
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
    fn suits(&self, request: &Request) -> bool {
        self.role == request.role
            && self.names == request.names
            && self.query.parameters.iter().copied().eq(request.kinds())
    }
}

impl Cache {
    pub fn get(&mut self, request: &Request) -> Option<Arc<Query>> {
        self.plans.get(request.sql)?.iter().find(|it| it.suits(request)).map(|it| it.query.clone())
    }

    pub fn put(&mut self, request: &Request, query: Arc<Query>) {
        let bytes = query.bytes + request.sql.len() + request.names.iter().map(String::len).sum::<usize>();
        if bytes > BYTES_MAX / 16 {
            return;
        }
        let variants = self.plans.get_or_insert_mut_ref(request.sql, Vec::new);
        let replaced =
            variants.iter().position(|it| it.suits(request)).or((variants.len() >= VARIANTS_MAX).then_some(0));
        self.bytes = self.bytes + bytes - replaced.map_or(0, |at| variants.remove(at).bytes);
        variants.push(Variant { role: request.role, names: request.names.to_vec(), query, bytes });
        while (self.bytes > BYTES_MAX || self.plans.len() > TEXTS_MAX)
            && let Some((_, oldest)) = self.plans.pop_lru()
        {
            self.bytes -= oldest.iter().map(|it| it.bytes).sum::<usize>();
        }
    }
}
