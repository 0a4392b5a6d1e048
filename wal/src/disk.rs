//! The file operations that durability rests on, narrow enough for a simulated disk to lose what was not synced.

use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::Stream;
use futures_util::stream::unfold;
use tokio::sync::oneshot;

use crate::Error;

/// One data folder. Names are relative to it, and the folder itself is `""`.
///
/// Every method but `spawn` and `path` may block, so call them through [`offload`].
pub trait Disk: Send + Sync + 'static {
    /// Opens an existing file for reading and writing.
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;

    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the folder, unless it exists.
    fn create_folder(&self, folder: &str) -> io::Result<()>;

    /// The names in a folder, without the folder's own.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// Makes creations, renames and removals in the folder durable.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;

    /// How to call a file in a message.
    fn path(&self, name: &str) -> String;

    /// Runs a job where it may block.
    fn spawn(&self, job: Box<dyn FnOnce() + Send>);

    /// The folder in which a copy of this one's log is kept.
    fn archive(&self) -> Option<Arc<dyn Disk>> {
        None
    }
}

pub trait File: Send + Sync + 'static {
    fn size(&self) -> io::Result<u64>;

    /// Fills the whole buffer, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Cuts the file, or extends it with zeros.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Makes the content and the size durable.
    fn sync(&self) -> io::Result<()>;
}

/// Runs blocking work away from the async runtime. The work goes on if the future is dropped.
pub async fn offload<T: Send + 'static>(disk: &dyn Disk, work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = oneshot::channel();
    let job = move || {
        let _ = sender.send(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)));
    };
    disk.spawn(Box::new(job));
    match receiver.await {
        Ok(Ok(result)) => result,
        Ok(Err(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down and dropped the job. It drops this task next.
        Err(_) => std::future::pending().await,
    }
}

/// The items of an iterator that blocks.
pub fn offload_each<I>(disk: Arc<dyn Disk>, items: I) -> impl Stream<Item = I::Item> + Send
where
    I: Iterator<Item: Send> + Send + 'static,
{
    unfold((disk, items), async |(disk, mut items)| {
        let (item, items) = offload(&*disk, move || (items.next(), items)).await;
        Some((item?, (disk, items)))
    })
}

/// A real folder.
pub struct OsDisk {
    root: PathBuf,
    is_writable: bool,
    archive: Option<Arc<dyn Disk>>,
    _lock: Option<fs::File>,
}

impl OsDisk {
    /// Creates the folder if needed, and locks it against other processes for as long as this value lives.
    pub fn lock(root: &Path) -> Result<Self, Error> {
        let shown = || root.display().to_string();
        create_durably(root).map_err(Error::io("create data folder", shown))?;
        let lock = OpenOptions::new().create(true).truncate(false).write(true).open(root.join("lock"));
        let lock = take_lock(root, lock.map_err(Error::io("lock data folder", shown))?)?;
        Ok(Self { is_writable: true, _lock: Some(lock), ..Self::read_only(root) })
    }

    /// Its files open for reading only, and a server may be using them.
    pub fn read_only(root: &Path) -> Self {
        Self { root: root.to_owned(), is_writable: false, archive: None, _lock: None }
    }

    /// [`Self::read_only`], but it keeps servers away, and fails if one is there.
    pub fn still(root: &Path) -> Result<Self, Error> {
        let lock = fs::File::open(root.join("lock")).ok().map(|lock| take_lock(root, lock)).transpose()?;
        Ok(Self { _lock: lock, ..Self::read_only(root) })
    }

    pub fn with_archive(self, archive: Self) -> Self {
        Self { archive: Some(Arc::new(archive)), ..self }
    }
}

fn take_lock(root: &Path, lock: fs::File) -> Result<fs::File, Error> {
    let shown = || root.display().to_string();
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(Error::InUse { path: shown() }),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock data folder", shown)(cause)),
    }
}

/// A new folder lasts only once its parent is synced, and so on upwards.
fn create_durably(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let created = folder.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(&folder)?;
    folder.ancestors().skip(1).take(created).try_for_each(|parent| fs::File::open(parent)?.sync_all())
}

impl Disk for OsDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenOptions::new().read(true).write(self.is_writable).open(self.root.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenOptions::new().read(true).write(true).create(true).truncate(true).open(self.root.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(name))
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        fs::create_dir_all(self.root.join(folder))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        fs::read_dir(self.root.join(folder))?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect()
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        fs::File::open(self.root.join(folder))?.sync_all()
    }

    fn path(&self, name: &str) -> String {
        if name.is_empty() { self.root.display().to_string() } else { self.root.join(name).display().to_string() }
    }

    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(job);
    }

    fn archive(&self) -> Option<Arc<dyn Disk>> {
        self.archive.clone()
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
