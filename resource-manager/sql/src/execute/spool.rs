//! A list of records that is in memory while there is room, and otherwise on disk.

use std::sync::Arc;

use bytes::Bytes;

use super::memory::{Grant, Workspace};
use super::unreadable_spill;
use crate::Result;
use crate::value::row::{append_string, take_string};

const BLOCK_BYTES: usize = 32 << 10;

#[derive(Clone)]
enum Block {
    Held(Bytes),
    Spilled { offset: u64, length: usize, checksum: u32 },
}

pub struct Spool {
    workspace: Arc<Workspace>,
    /// `None` if every block goes to disk.
    grant: Option<Grant>,
    blocks: Vec<Block>,
    tail: Vec<u8>,
}

impl Spool {
    pub fn new(workspace: &Arc<Workspace>) -> Self {
        Self { grant: Some(workspace.grant()), workspace: workspace.clone(), blocks: Vec::new(), tail: Vec::new() }
    }

    /// For what has already been found too large for memory.
    pub fn on_disk(workspace: &Arc<Workspace>) -> Self {
        Self { grant: None, workspace: workspace.clone(), blocks: Vec::new(), tail: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.tail.is_empty()
    }

    pub async fn push(&mut self, record: &[u8]) -> Result<()> {
        append_string(&mut self.tail, record);
        if self.tail.len() >= BLOCK_BYTES { self.seal().await } else { Ok(()) }
    }

    /// Ends the block that is being filled.
    pub async fn seal(&mut self) -> Result<()> {
        let block = std::mem::take(&mut self.tail);
        let is_held = self.grant.as_mut().is_some_and(|grant| grant.try_grow(block.len()));
        self.blocks.push(if is_held || block.is_empty() {
            Block::Held(block.into_boxed_slice().into())
        } else {
            let (length, checksum) = (block.len(), crc32fast::hash(&block));
            Block::Spilled { offset: self.workspace.write(block).await?, length, checksum }
        });
        Ok(())
    }

    /// The records so far. Those in memory are counted only for as long as the spool lives.
    pub fn read(&self) -> Reader {
        let blocks = [&self.blocks[..], &[Block::Held(self.tail.clone().into())]].concat().into_iter();
        Reader { workspace: self.workspace.clone(), blocks, block: Bytes::new(), _grant: None }
    }

    pub fn into_reader(self) -> Reader {
        let reader = self.read();
        Reader { _grant: self.grant, ..reader }
    }
}

pub struct Reader {
    workspace: Arc<Workspace>,
    blocks: std::vec::IntoIter<Block>,
    block: Bytes,
    _grant: Option<Grant>,
}

impl Reader {
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        tokio::task::coop::consume_budget().await;
        while self.block.is_empty() {
            self.block = match self.blocks.next() {
                None => return Ok(None),
                Some(Block::Held(bytes)) => bytes,
                Some(Block::Spilled { offset, length, checksum }) => {
                    let bytes = self.workspace.read(offset, length).await?;
                    Some(bytes).filter(|bytes| crc32fast::hash(bytes) == checksum).ok_or_else(unreadable_spill)?
                }
            };
        }
        let mut rest = &self.block[..];
        let record = self.block.slice_ref(take_string(&mut rest).ok_or_else(unreadable_spill)?);
        self.block = self.block.slice(self.block.len() - rest.len()..);
        Ok(Some(record))
    }
}
