//! A disk in memory that keeps only what was synced for certain.
//!
//! At a power cut each unsynced sector is kept, lost or torn on its own, and one past the synced end of its file may
//! hold garbage. Each unsynced change of a name is kept or lost.
//!
//! A failed sync behaves as on Linux: the data stays readable, but no later sync writes it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use unanim_wal::{Disk, File};

const SECTOR: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The operation fails, and so does all after it, as if the process had died there.
    Crash,
    /// The next write from then on is cut short, once.
    Full,
    /// The next sync of a file from then on fails, once.
    FailedSync,
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Resize(size) => resize(bytes, *size),
            Self::Write(offset, data) => {
                resize(bytes, bytes.len().max(offset + data.len()));
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

/// Unoptimized, `Vec::resize` takes milliseconds for a store.
fn resize(bytes: &mut Vec<u8>, size: usize) {
    bytes.truncate(size);
    bytes.extend_from_slice(&vec![0; size - bytes.len()]);
}

#[derive(Clone, Default)]
struct Inode {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

/// Names that change together, each to an inode or to nothing.
type Relink = Vec<(String, Option<usize>)>;

#[derive(Clone, Default)]
struct Contents {
    inodes: Vec<Inode>,
    visible: BTreeMap<String, usize>,
    durable: BTreeMap<String, usize>,
    unsynced: Vec<Relink>,
}

fn relink(names: &mut BTreeMap<String, usize>, change: &Relink) {
    for (name, inode) in change {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

struct State {
    contents: Contents,
    rng: Rng,
    operations: u64,
    syncs: u64,
    planned: Option<(u64, Fault)>,
    struck: Option<Fault>,
    dead: bool,
    /// In milliseconds.
    latency_max: u64,
}

impl State {
    /// Counts an operation that changes something, and says whether the planned fault of this kind strikes it.
    fn strikes(&mut self, kind: Fault) -> io::Result<bool> {
        self.operations += 1;
        let struck = self.planned.take_if(|(at, fault)| self.operations > *at && [kind, Fault::Crash].contains(fault));
        self.struck = struck.map(|(_, fault)| fault).or(self.struck);
        self.dead |= matches!(struck, Some((_, Fault::Crash)));
        self.check().map(|()| struck.is_some())
    }

    fn check(&self) -> io::Result<()> {
        if self.dead { Err(io::Error::other("the process has died")) } else { Ok(()) }
    }

    fn relink(&mut self, change: Relink) -> io::Result<()> {
        self.strikes(Fault::Crash)?;
        relink(&mut self.contents.visible, &change);
        self.contents.unsynced.push(change);
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.check()?;
        self.contents.visible.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }
}

/// The disk as one run of a process sees it.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    pub fn new(rng: &mut Rng) -> Self {
        Self::holding(Contents::default(), rng.fork(), 2)
    }

    fn holding(contents: Contents, rng: Rng, latency_max: u64) -> Self {
        let (operations, syncs, planned, struck, dead) = Default::default();
        Self(Arc::new(Mutex::new(State { contents, rng, operations, syncs, planned, struck, dead, latency_max })))
    }

    /// How many milliseconds a job may take.
    pub fn set_latency_max(&self, latency_max: u64) {
        self.0.lock().latency_max = latency_max;
    }

    pub fn handle(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }

    /// Lets this many more operations pass first.
    pub fn plan(&self, after: u64, fault: Fault) {
        let mut state = self.0.lock();
        state.planned = Some((state.operations + after, fault));
    }

    pub fn cancel_plan(&self) {
        self.0.lock().planned = None;
    }

    /// The last planned fault that has struck.
    pub fn struck(&self) -> Option<Fault> {
        self.0.lock().struck
    }

    /// Whether a planned fault is yet to strike.
    pub fn is_armed(&self) -> bool {
        self.0.lock().planned.is_some()
    }

    pub fn syncs(&self) -> u64 {
        self.0.lock().syncs
    }

    /// Ends the process, as kill -9 does. The next one sees all that was written, synced or not.
    pub fn kill(&self) -> Self {
        let mut state = self.0.lock();
        state.dead = true;
        Self::holding(state.contents.clone(), state.rng.fork(), state.latency_max)
    }

    pub fn power_cut(&self) -> Self {
        let next = self.kill();
        let mut state = next.0.lock();
        let State { contents, rng, .. } = &mut *state;
        // Losing all, and keeping nearly all, find different faults than an even mix does.
        let kept = rng.choice([0.0, 0.5, 0.95]).unwrap();
        for change in contents.unsynced.drain(..).filter(|_| rng.f64() < kept) {
            relink(&mut contents.durable, &change);
        }
        contents.visible = contents.durable.clone();
        for inode in &mut contents.inodes {
            let synced_size = inode.durable.len();
            for change in std::mem::take(&mut inode.unsynced) {
                match change {
                    Change::Write(offset, mut data) if rng.f64() < kept / 16.0 => {
                        if offset >= synced_size {
                            rng.fill(&mut data);
                        } else {
                            data.truncate(rng.usize(..data.len()));
                        }
                        Change::Write(offset, data).apply(&mut inode.durable);
                    }
                    change if rng.f64() < kept => change.apply(&mut inode.durable),
                    _ => {}
                }
            }
            inode.visible = inode.durable.clone();
        }
        drop(state);
        next
    }

    pub fn names(&self) -> Vec<String> {
        self.0.lock().contents.visible.keys().cloned().collect()
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        let contents = &self.0.lock().contents;
        contents.inodes[contents.visible[name]].visible.clone()
    }

    /// Changes a file behind the process's back, as failing hardware would.
    pub fn damage(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let contents = &mut self.0.lock().contents;
        let inode = &mut contents.inodes[contents.visible[name]];
        change(&mut inode.visible);
        (inode.durable, inode.unsynced) = (inode.visible.clone(), Vec::new());
    }
}

impl Disk for SimDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(SimFile { inode: self.0.lock().find(name)?, disk: self.clone() }))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        let inode = state.contents.inodes.len();
        state.contents.inodes.push(Inode::default());
        state.relink(vec![(name.to_owned(), Some(inode))])?;
        Ok(Arc::new(SimFile { inode, disk: self.clone() }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        let inode = state.find(from)?;
        state.relink(vec![(from.to_owned(), None), (to.to_owned(), Some(inode))])
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.find(name)?;
        state.relink(vec![(name.to_owned(), None)])
    }

    fn create_folder(&self, _: &str) -> io::Result<()> {
        self.0.lock().check()
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.lock().check()?;
        let within = self.names().into_iter().filter(|name| folder_of(name) == folder);
        Ok(within.map(|name| name.rsplit('/').next().unwrap().to_owned()).collect())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.strikes(Fault::Crash)?;
        let Contents { unsynced, durable, .. } = &mut state.contents;
        unsynced.extract_if(.., |change| folder_of(&change[0].0) == folder).for_each(|change| relink(durable, &change));
        Ok(())
    }

    fn path(&self, name: &str) -> String {
        name.to_owned()
    }

    /// A job takes a little time, so that others can overtake it.
    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        let State { rng, latency_max, .. } = &mut *self.0.lock();
        let limit = if rng.u8(..4) == 0 { *latency_max } else { (*latency_max).min(2) };
        let delay = Duration::from_millis(rng.u64(..=limit));
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            job();
        });
    }
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
}

impl SimFile {
    fn change(&self, state: &mut State, change: Change) {
        let inode = &mut state.contents.inodes[self.inode];
        change.apply(&mut inode.visible);
        inode.unsynced.push(change);
    }
}

impl File for SimFile {
    fn size(&self) -> io::Result<u64> {
        let state = self.disk.0.lock();
        state.check().map(|()| state.contents.inodes[self.inode].visible.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.disk.0.lock();
        state.check()?;
        let bytes = state.contents.inodes[self.inode].visible.get(offset as usize..offset as usize + buffer.len());
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let is_full = state.strikes(Fault::Full)?;
        let (mut offset, mut rest) =
            (offset as usize, if is_full { &bytes[..state.rng.usize(..=bytes.len())] } else { bytes });
        while !rest.is_empty() {
            let sector = rest.split_off(..rest.len().min(SECTOR - offset % SECTOR)).unwrap();
            self.change(&mut state, Change::Write(offset, sector.to_vec()));
            offset += sector.len();
        }
        if is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.strikes(Fault::Crash)?;
        self.change(&mut state, Change::Resize(size as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let fails = state.strikes(Fault::FailedSync)?;
        state.syncs += 1;
        let inode = &mut state.contents.inodes[self.inode];
        if fails {
            inode.unsynced.retain(|change| matches!(change, Change::Resize(_)));
            return Err(io::Error::other("the sync failed"));
        }
        inode.unsynced.drain(..).for_each(|change| change.apply(&mut inode.durable));
        Ok(())
    }
}
