//! What every node of a running plan has in common.

use async_trait::async_trait;

use super::join::{HashJoin, LookupJoin};
use super::scan::Scan;
use super::spool::{Reader, Spool};
use super::{Execution, Result, operators};
use crate::expr::Register;
use crate::plan::{Node, Plan};

#[async_trait]
pub trait Cursor: Send {
    /// Puts the next row into the registers, or returns false. After that it is not asked again.
    ///
    /// It may rely on its own registers staying as it left them, until it has returned false.
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool>;
}

/// The rows of a plan that pass its filter.
pub struct Rows<'p> {
    pub plan: &'p Plan,
    cursor: Option<Box<dyn Cursor + 'p>>,
    is_done: bool,
    /// Set if its rows were filtered and counted before they were spooled.
    is_replay: bool,
}

impl<'p> Rows<'p> {
    /// It does nothing until it is asked for a row.
    pub fn open(plan: &'p Plan) -> Self {
        Self { plan, cursor: None, is_done: false, is_replay: false }
    }

    /// Rows of the plan that were saved earlier.
    pub fn replay(plan: &'p Plan, spool: Spool) -> Self {
        let cursor = Box::new(Replay { reader: spool.into_reader(), registers: &plan.outputs });
        Self { plan, cursor: Some(cursor), is_done: false, is_replay: true }
    }

    pub async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let plan = self.plan;
        let count = |x: &mut Execution, rows, loops| {
            if let Some(counts) = &mut x.counts {
                let seen = counts.entry(std::ptr::from_ref(plan).addr()).or_default();
                *seen = (seen.0 + rows, seen.1 + loops);
            }
        };
        while !self.is_done {
            // A statement that only computes must still let others run, and hear of its cancellation.
            tokio::task::coop::consume_budget().await;
            let cursor = self.cursor.get_or_insert_with(|| {
                count(x, 0, 1);
                start(plan)
            });
            if !cursor.next(x).await? {
                (self.cursor, self.is_done) = (None, true);
            } else if self.is_replay || x.passes(&plan.filter).await? {
                count(x, u64::from(!self.is_replay), 0);
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn spool(&mut self, x: &mut Execution<'_>) -> Result<Spool> {
        let mut spool = Spool::new(&x.workspace);
        while self.next(x).await? {
            spool.push(&x.save(&self.plan.outputs)).await?;
        }
        Ok(spool)
    }
}

fn start(plan: &Plan) -> Box<dyn Cursor + '_> {
    let input = |at: usize| Rows::open(&plan.inputs[at]);
    match &plan.node {
        Node::Scan(access) => Box::new(Scan::new(access)),
        Node::LookupJoin(kind) => Box::new(LookupJoin::new(*kind, input(0), &plan.inputs[1])),
        Node::HashJoin { kind, keys, on } => Box::new(HashJoin::new(*kind, keys, on, [input(0), input(1)])),
        Node::Apply(operator) => operators::start(operator, &plan.inputs),
    }
}

pub struct Replay<'p> {
    pub reader: Reader,
    pub registers: &'p [Register],
}

#[async_trait]
impl Cursor for Replay<'_> {
    async fn next(&mut self, x: &mut Execution<'_>) -> Result<bool> {
        let Some(saved) = self.reader.next().await? else { return Ok(false) };
        x.restore(self.registers, &saved).map(|()| true)
    }
}
