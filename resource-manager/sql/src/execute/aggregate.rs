//! GROUP BY and DISTINCT, by hashing. Once memory is full, the rows of any new group are set aside for a later pass.

use async_trait::async_trait;

use super::cursor::{Cursor, Rows};
use super::hash_table::{HashTable, partition_of, partitions};
use super::{Execution, Result};
use crate::functions::aggregate::Total;
use crate::plan::{Call, Grouping};
use crate::value::key;

/// A total, and a value that it may hold.
const TOTAL_BYTES: usize = 2 * size_of::<Total>();

pub struct Aggregate<'p> {
    grouping: &'p Grouping,
    /// The inputs that are yet to be read, each with how often its rows have been set aside.
    waiting: Vec<(Rows<'p>, u8)>,
    /// The groups of this pass, how many have been given, and the totals of the rest.
    groups: Option<(HashTable, usize, std::vec::IntoIter<Total>)>,
}

impl<'p> Aggregate<'p> {
    pub fn new(grouping: &'p Grouping, input: Rows<'p>) -> Self {
        Self { grouping, waiting: vec![(input, 0)], groups: None }
    }

    async fn pass(&mut self, x: &mut Execution<'_>, mut input: Rows<'p>, depth: u8) -> Result<()> {
        let Grouping { keys, carried, calls } = self.grouping;
        let (mut groups, mut totals, mut aside) = (HashTable::new(&x.workspace), Vec::new(), Vec::new());
        if keys.is_empty() {
            groups.try_add(&[], &[], 0);
        }
        while input.next(x).await? {
            let key = x.key_of(keys);
            let group = match if keys.is_empty() { Some(0) } else { groups.find(&key) } {
                Some(group) => group,
                None if aside.is_empty() && groups.try_add(&key, &x.save(carried), calls.len() * TOTAL_BYTES) => {
                    groups.len() - 1
                }
                None => {
                    if aside.is_empty() {
                        aside = partitions(&x.workspace);
                    }
                    aside[partition_of(&key, depth)].push(&x.save(&input.plan.outputs)).await?;
                    continue;
                }
            };
            totals.resize_with(groups.len() * calls.len(), Total::default);
            for ((_, call), total) in calls.iter().zip(&mut totals[group * calls.len()..]) {
                let grown = add(x, call, total).await?;
                groups.grant.grow(grown, "an aggregate")?;
            }
        }
        totals.resize_with(groups.len() * calls.len(), Total::default);
        let aside = aside.into_iter().filter(|rows| !rows.is_empty());
        self.waiting.extend(aside.map(|rows| (Rows::replay(input.plan, rows), depth.wrapping_add(1))));
        self.groups = Some((groups, 0, totals.into_iter()));
        Ok(())
    }
}

async fn add(x: &mut Execution<'_>, call: &Call, total: &mut Total) -> Result<usize> {
    if !x.passes(call.filter.as_slice()).await? {
        return Ok(0);
    }
    let mut order = Vec::new();
    for by in &call.order {
        key::append_ordered(&mut order, &x.value(&by.by).await?, by.descending, by.nulls_first);
    }
    Ok(total.add(call.aggregate, call.kind, call.distinct, &x.values(&call.args).await?, order)?)
}

#[async_trait]
impl Cursor for Aggregate<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        loop {
            if let Some((groups, given, totals)) = &mut self.groups
                && *given < groups.len()
            {
                x.restore(&self.grouping.carried, groups.value(*given))?;
                for ((register, call), total) in self.grouping.calls.iter().zip(totals) {
                    x.registers[*register] = total.finish(call.aggregate, call.kind)?;
                }
                *given += 1;
                return Ok(true);
            }
            self.groups = None;
            let Some((input, depth)) = self.waiting.pop() else { return Ok(false) };
            Box::pin(self.pass(x, input, depth)).await?;
        }
    }
}
