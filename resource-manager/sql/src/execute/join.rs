//! The two ways to join.

use async_trait::async_trait;

use super::cursor::{Cursor, Rows};
use super::hash_table::{DEPTH_MAX, HashTable, partition_of, partitions};
use super::spool::Spool;
use super::{Execution, Result};
use crate::expr::Expr;
use crate::plan::{JoinKind, Plan};

/// Stands for a key with a NULL in it. No value's key starts so.
const NO_KEY: &[u8] = &[0xFF];

impl JoinKind {
    fn keeps_unmatched(self) -> bool {
        matches!(self, Self::Left | Self::Full | Self::Anti)
    }

    fn needs_one_match(self) -> bool {
        matches!(self, Self::Semi | Self::Anti)
    }
}

pub struct LookupJoin<'p> {
    kind: JoinKind,
    outer: Rows<'p>,
    lookup: &'p Plan,
    inner: Option<Rows<'p>>,
}

impl<'p> LookupJoin<'p> {
    pub fn new(kind: JoinKind, outer: Rows<'p>, lookup: &'p Plan) -> Self {
        Self { kind, outer, lookup, inner: None }
    }
}

#[async_trait]
impl Cursor for LookupJoin<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        if let Some(inner) = &mut self.inner
            && inner.next(x).await?
        {
            return Ok(true);
        }
        while self.outer.next(x).await? {
            let mut inner = Rows::open(self.lookup);
            let is_matched = inner.next(x).await?;
            self.inner = (is_matched && !self.kind.needs_one_match()).then_some(inner);
            if is_matched && self.kind != JoinKind::Anti {
                return Ok(true);
            }
            if !is_matched && self.kind.keeps_unmatched() {
                return x.restore(&self.lookup.outputs, &[]).map(|()| true);
            }
        }
        Ok(false)
    }
}

/// If the side to be held does not fit, both sides are split by the hash of their keys, and joined part by part.
pub struct HashJoin<'p> {
    kind: JoinKind,
    keys: &'p [Vec<Expr>; 2],
    on: &'p [Expr],
    /// The pairs of inputs that are yet to be joined, each with how often it has been split.
    waiting: Vec<([Rows<'p>; 2], u8)>,
    pass: Option<Pass<'p>>,
}

/// The joining of one pair.
struct Pass<'p> {
    probe: Rows<'p>,
    build: &'p Plan,
    table: HashTable,
    /// The next entry to try for the row that is in the registers, and whether any has matched it.
    current: Option<(Option<usize>, bool)>,
    /// For a full join, which entries have been matched.
    matched: Vec<bool>,
}

impl<'p> HashJoin<'p> {
    pub fn new(kind: JoinKind, keys: &'p [Vec<Expr>; 2], on: &'p [Expr], inputs: [Rows<'p>; 2]) -> Self {
        Self { kind, keys, on, waiting: vec![(inputs, 0)], pass: None }
    }

    /// `None` if it had to split them, or if no row can come of them.
    async fn build(
        &mut self,
        x: &mut Execution<'_>,
        [probe, mut build]: [Rows<'p>; 2],
        depth: u8,
    ) -> Result<Option<Pass<'p>>> {
        let (mut table, can_split) = (HashTable::new(&x.workspace), depth < DEPTH_MAX && !self.keys[0].is_empty());
        while build.next(x).await? {
            let key = x.key(&self.keys[1]).await?;
            let Some(key) = key.as_deref().or((self.kind == JoinKind::Full).then_some(NO_KEY)) else { continue };
            let row = x.save(&build.plan.outputs);
            if !can_split {
                table.add(key, &row, "a join with no equality, or with very many rows of one key,")?;
            } else if !table.try_add(key, &row, 0) {
                let mut held = partitions(&x.workspace);
                held[partition_of(key, depth)].push(&row).await?;
                for entry in 0..table.len() {
                    held[partition_of(table.key(entry), depth)].push(table.value(entry)).await?;
                }
                drop(table);
                return self.split(x, [probe, build], held, depth).await.map(|()| None);
            }
        }
        let matched = vec![false; if self.kind == JoinKind::Full { table.len() } else { 0 }];
        let has_rows = table.len() > 0 || self.kind.keeps_unmatched();
        Ok(has_rows.then(|| Pass { probe, build: build.plan, table, current: None, matched }))
    }

    async fn split(
        &mut self,
        x: &mut Execution<'_>,
        mut inputs: [Rows<'p>; 2],
        held: Vec<Spool>,
        depth: u8,
    ) -> Result<()> {
        let mut parts = [partitions(&x.workspace), held];
        for side in [1, 0] {
            while inputs[side].next(x).await? {
                let key = x.key(&self.keys[side]).await?;
                parts[side][partition_of(key.as_deref().unwrap_or(NO_KEY), depth)]
                    .push(&x.save(&inputs[side].plan.outputs))
                    .await?;
            }
        }
        let [probes, builds] = parts;
        let replay =
            |(probe, build)| ([Rows::replay(inputs[0].plan, probe), Rows::replay(inputs[1].plan, build)], depth + 1);
        self.waiting.extend(probes.into_iter().zip(builds).map(replay));
        Ok(())
    }
}

#[async_trait]
impl Cursor for HashJoin<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        loop {
            if let Some(pass) = &mut self.pass
                && pass.next(x, self.kind, &self.keys[0], self.on).await?
            {
                return Ok(true);
            }
            self.pass = None;
            let Some((inputs, depth)) = self.waiting.pop() else { return Ok(false) };
            self.pass = Box::pin(self.build(x, inputs, depth)).await?;
        }
    }
}

impl Pass<'_> {
    async fn next(&mut self, x: &mut Execution<'_>, kind: JoinKind, keys: &[Expr], on: &[Expr]) -> Result<bool> {
        loop {
            match self.current.take() {
                Some((Some(entry), is_matched)) => {
                    tokio::task::coop::consume_budget().await;
                    x.restore(&self.build.outputs, self.table.value(entry))?;
                    let matches = x.passes(on).await?;
                    if !(matches && kind.needs_one_match()) {
                        self.current = Some((self.table.find_next(entry), is_matched || matches));
                    }
                    if matches && kind != JoinKind::Anti {
                        self.matched.get_mut(entry).into_iter().for_each(|it| *it = true);
                        return Ok(true);
                    }
                }
                Some((None, false)) if kind.keeps_unmatched() => {
                    return x.restore(&self.build.outputs, &[]).map(|()| true);
                }
                _ if self.probe.next(x).await? => {
                    self.current = Some((x.key(keys).await?.and_then(|key| self.table.find(&key)), false));
                }
                _ => break,
            }
        }
        while let Some(is_matched) = self.matched.pop() {
            if !is_matched {
                x.restore(&self.probe.plan.outputs, &[])?;
                return x.restore(&self.build.outputs, self.table.value(self.matched.len())).map(|()| true);
            }
        }
        Ok(false)
    }
}
