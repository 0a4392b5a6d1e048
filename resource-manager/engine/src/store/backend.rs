//! Lets redb use a file of the [`unanim_wal::Disk`], so that a simulated power cut reaches it too.

use std::cell::Cell;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use redb::{BackendError, StorageBackend};
use unanim_wal::File;

pub struct Backend(pub Arc<dyn File>);

thread_local! {
    static MAY_BLOCK: Cell<bool> = const { Cell::new(true) };
}

struct NotCached;

/// Runs a read of a snapshot if redb's cache has all its pages, and so never blocks. That saves two changes of thread.
///
/// redb cannot be asked that, and takes any error from the file for fatal. So the read is given up by unwinding, which
/// is safe because redb holds only a shared lock while it reads a page.
pub fn if_cached<T>(read: impl FnOnce() -> T) -> Option<T> {
    MAY_BLOCK.set(false);
    let result = catch_unwind(AssertUnwindSafe(read));
    MAY_BLOCK.set(true);
    result.map_err(|cause| cause.downcast::<NotCached>().unwrap_or_else(|panic| resume_unwind(panic))).ok()
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Backend")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if !MAY_BLOCK.get() {
            resume_unwind(Box::new(NotCached));
        }
        Ok(self.0.read_at(offset, out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_at(offset, data)?)
    }
}
