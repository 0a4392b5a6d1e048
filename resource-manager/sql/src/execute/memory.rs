//! The memory and the disk that sorts, hash tables and the variables of routines share, over all statements of a node.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::Mutex;
use unanim_proto::{Error, SqlState};
use unanim_wal::{Disk, File, offload};

use crate::Result;

const FOLDER: &str = "spill";

/// An operator has this much without asking, so that a small statement never pays for a large one.
pub const FREE_BYTES: usize = 128 << 10;

pub struct Pool {
    disk: Arc<dyn Disk>,
    memory_max: usize,
    memory: AtomicUsize,
    spill_max: u64,
    spilled: AtomicU64,
    next_file: AtomicU64,
}

impl Pool {
    /// Removes what a crash has left.
    pub async fn open(disk: Arc<dyn Disk>, memory_max: usize, spill_max: u64) -> Result<Self> {
        let folder = disk.clone();
        let clear = move || {
            let names = folder.list(FOLDER).unwrap_or_default();
            names.iter().try_for_each(|name| folder.remove(&format!("{FOLDER}/{name}")))
        };
        offload(&*disk, clear).await.map_err(failed)?;
        Ok(Self { disk, memory_max, memory: 0.into(), spill_max, spilled: 0.into(), next_file: 0.into() })
    }
}

fn failed(error: io::Error) -> Error {
    let sqlstate = if error.kind() == io::ErrorKind::StorageFull { SqlState::DISK_FULL } else { SqlState::IO_ERROR };
    Error::new(sqlstate, format!("cannot spill to disk: {error}"))
}

/// One statement's part of the pool. Its file has no name, and so goes when the statement ends, however that is.
pub struct Workspace {
    pool: Arc<Pool>,
    file: Mutex<Option<Arc<dyn File>>>,
    length: AtomicU64,
}

impl Workspace {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, file: Mutex::new(None), length: 0.into() }
    }

    pub fn grant(&self) -> Grant {
        Grant::new(&self.pool)
    }

    pub fn spilled(&self) -> u64 {
        self.length.load(Relaxed)
    }

    /// Returns where it put the bytes.
    pub async fn write(&self, bytes: Vec<u8>) -> Result<u64> {
        let (pool, length) = (&self.pool, bytes.len() as u64);
        let offset = self.length.fetch_add(length, Relaxed);
        if pool.spilled.fetch_add(length, Relaxed) + length > pool.spill_max {
            let message = format!(
                "sorts and joins may spill {} bytes to disk; narrow the statement, or raise --spill",
                pool.spill_max
            );
            return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
        }
        let (file, pool) = (self.file.lock().clone(), pool.clone());
        let write = move || {
            let file = file.map_or_else(|| create(&pool), Ok)?;
            file.write_at(offset, &bytes).map(|()| file)
        };
        *self.file.lock() = Some(offload(&*self.pool.disk, write).await.map_err(failed)?);
        Ok(offset)
    }

    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes> {
        let file = self.file.lock().clone().expect("it was written before");
        let read = move || {
            let mut bytes = vec![0; length];
            file.read_at(offset, &mut bytes).map(|()| bytes.into())
        };
        offload(&*self.pool.disk, read).await.map_err(failed)
    }
}

fn create(pool: &Pool) -> io::Result<Arc<dyn File>> {
    let name = format!("{FOLDER}/{}", pool.next_file.fetch_add(1, Relaxed));
    pool.disk.create_folder(FOLDER)?;
    let file = pool.disk.create(&name)?;
    pool.disk.remove(&name).map(|()| file)
}

impl Drop for Workspace {
    fn drop(&mut self) {
        self.pool.spilled.fetch_sub(self.spilled(), Relaxed);
        // Closing a large file takes a while.
        if let Some(file) = self.file.get_mut().take() {
            self.pool.disk.spawn(Box::new(|| drop(file)));
        }
    }
}

/// The memory that one operator holds.
pub struct Grant {
    pool: Arc<Pool>,
    used: usize,
    granted: usize,
    /// What it has without asking. It asks for half as much at a time.
    allowance: usize,
}

impl Grant {
    pub fn new(pool: &Arc<Pool>) -> Self {
        Self::with_allowance(pool, FREE_BYTES)
    }

    pub fn with_allowance(pool: &Arc<Pool>, allowance: usize) -> Self {
        Self { pool: pool.clone(), used: 0, granted: 0, allowance }
    }

    fn in_steps(&self, bytes: usize) -> usize {
        bytes.next_multiple_of((self.allowance / 2).max(1))
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// Makes it stand for so many bytes, be that more than before or fewer.
    pub fn resize(&mut self, bytes: usize, what: &str) -> Result<()> {
        if bytes > self.used {
            return self.grow((bytes - self.used).min(self.pool.memory_max + 2 * FREE_BYTES), what);
        }
        self.shrink(self.used - bytes);
        Ok(())
    }

    pub fn shrink(&mut self, by: usize) {
        let bytes = self.used.saturating_sub(by);
        // One step to spare, so that what goes up and down need not ask each time.
        let spare = self.granted.saturating_sub(self.in_steps(bytes));
        if spare > 0 {
            self.pool.memory.fetch_sub(spare, Relaxed);
        }
        (self.used, self.granted) = (bytes, self.granted - spare);
    }

    /// For an operator that can spill instead. It leaves half of the pool to those that cannot.
    pub fn try_grow(&mut self, bytes: usize) -> bool {
        self.grow_within(bytes, self.pool.memory_max / 2)
    }

    pub fn grow(&mut self, bytes: usize, what: &str) -> Result<()> {
        if self.grow_within(bytes, self.pool.memory_max) { Ok(()) } else { Err(exhausted(what)) }
    }

    fn grow_within(&mut self, bytes: usize, ceiling: usize) -> bool {
        let missing = self.in_steps((self.used + bytes).saturating_sub(self.allowance + self.granted));
        let take = |taken: usize| Some(taken + missing).filter(|&taken| taken <= ceiling);
        let is_granted = missing == 0 || self.pool.memory.fetch_update(Relaxed, Relaxed, take).is_ok();
        if is_granted {
            (self.used, self.granted) = (self.used + bytes, self.granted + missing);
        }
        is_granted
    }

    pub fn clear(&mut self) {
        self.pool.memory.fetch_sub(std::mem::take(&mut self.granted), Relaxed);
        self.used = 0;
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.clear();
    }
}

pub fn exhausted(what: &str) -> Error {
    Error::new(
        SqlState::LIMIT_EXCEEDED,
        format!("{what} needs more memory than is free; narrow the statement, or raise --memory"),
    )
}
