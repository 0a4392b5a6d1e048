//! The log's files, and the order in which they change so that a crash between any two steps is harmless.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::format::{GROUP_HEADER_BYTES, Manifest, SEGMENT_HEADER_BYTES, SegmentHeader, encode_mark};
use crate::{Disk, Error, File, Lsn};

pub const FOLDER: &str = "wal";
pub const MANIFEST: &str = "manifest";
pub const MARK: &str = "synced";
pub const HISTORY: &str = "history";

/// The commits whose group makes the file grow wait for these too.
const ZEROS_MAX: u64 = 256 << 10;

pub fn segment_name(number: u64) -> String {
    format!("{FOLDER}/{number:016}.log")
}

pub fn segment_number(file_name: &str) -> Option<u64> {
    file_name.strip_suffix(".log").filter(|digits| digits.len() == 16)?.parse().ok()
}

/// Every method blocks.
pub struct Segments {
    pub disk: Arc<dyn Disk>,
    pub manifest: Manifest,
    /// Where each segment of the manifest starts.
    pub starts: VecDeque<Lsn>,
    pub tail: Tail,
    /// Repeats what the last group proves. One bad block can take the last groups and their seal, but not this.
    pub mark: Arc<dyn File>,
    pub segment_bytes: u64,
    /// How much has been written since the last seal.
    pub unsealed_bytes: u64,
}

/// The segment being appended to.
pub struct Tail {
    header: SegmentHeader,
    file: Arc<dyn File>,
    /// Where the last group ends. Zeros follow, up to `file_size`.
    size: u64,
    file_size: u64,
}

impl Tail {
    pub fn new(header: SegmentHeader, file: Arc<dyn File>, size: u64) -> Self {
        Self { header, file, size, file_size: size }
    }
}

/// How far the log is durable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub last: SegmentHeader,
    /// The bytes of that segment.
    pub size: u64,
    pub end: Lsn,
}

impl Segments {
    pub fn extent(&self, end: Lsn) -> Extent {
        Extent { last: self.tail.header, size: self.tail.size, end }
    }

    /// Writes and syncs a group whose first record is at `start`.
    pub fn append(&mut self, start: Lsn, group: &mut [u8]) -> Result<(), Error> {
        if self.tail.size >= self.segment_bytes {
            self.start_segment(start)?;
        }
        let Tail { header, file, size, file_size } = &mut self.tail;
        let path = || self.disk.path(&segment_name(header.number));
        header.finish_group(*size, group);
        file.write_at(*size, group).map_err(Error::io("write", path))?;
        *size += group.len() as u64;
        let is_seal = group.len() == GROUP_HEADER_BYTES;
        self.unsealed_bytes = if is_seal { 0 } else { self.unsealed_bytes + group.len() as u64 };
        if *size > *file_size {
            // A sync that grows the file must also sync its size, and costs twice as much. So a busy log grows ahead.
            let zeros = (self.unsealed_bytes / 4).min(ZEROS_MAX).min(self.segment_bytes.saturating_sub(*size));
            if zeros > 0 {
                file.write_at(*size, &vec![0; zeros as usize]).map_err(Error::io("write", path))?;
            }
            *file_size = *size + zeros;
        } else if is_seal {
            file.resize(*size).map_err(Error::io("cut", path))?;
            *file_size = *size;
        }
        file.sync().map_err(Error::io("sync", path))?;

        // A mark that lags only proves less, so it is synced just with the seal.
        let path = || self.disk.path(MARK);
        self.mark.write_at(0, &encode_mark(header.identity, start)).map_err(Error::io("write", path))?;
        if is_seal { self.mark.sync().map_err(Error::io("sync", path)) } else { Ok(()) }
    }

    /// Until the manifest names the new segment, recovery takes it for a leftover.
    fn start_segment(&mut self, start: Lsn) -> Result<(), Error> {
        let header = SegmentHeader { identity: self.manifest.identity, number: self.manifest.last_segment + 1, start };
        self.tail = create_segment(&*self.disk, header)?;
        self.manifest.last_segment = header.number;
        self.starts.push_back(start);
        write_manifest(&*self.disk, &self.manifest)
    }

    /// Removes the segments that lie wholly before `position`. The manifest lets go of them first.
    pub fn discard_before(&mut self, position: Lsn) -> Result<(), Error> {
        let count = self.starts.iter().skip(1).take_while(|&&next| next <= position).count();
        if count == 0 {
            return Ok(());
        }
        let discarded = self.manifest.first_segment..self.manifest.first_segment + count as u64;
        self.starts.drain(..count);
        self.manifest.first_segment = discarded.end;
        write_manifest(&*self.disk, &self.manifest)?;
        discarded.map(segment_name).try_for_each(|name| remove(&*self.disk, &name))?;
        sync_folder(&*self.disk, FOLDER)
    }
}

pub fn create_segment(disk: &dyn Disk, header: SegmentHeader) -> Result<Tail, Error> {
    let file = write_file(disk, &segment_name(header.number), &header.encode())?;
    sync_folder(disk, FOLDER)?;
    Ok(Tail::new(header, file, SEGMENT_HEADER_BYTES as u64))
}

pub fn write_manifest(disk: &dyn Disk, manifest: &Manifest) -> Result<(), Error> {
    replace_file(disk, MANIFEST, &manifest.encode())
}

/// A crash leaves the old content or the new.
pub fn replace_file(disk: &dyn Disk, name: &str, content: &[u8]) -> Result<(), Error> {
    let draft = format!("{name}.new");
    write_file(disk, &draft, content)?;
    disk.rename(&draft, name).map_err(Error::io("replace", || disk.path(name)))?;
    sync_folder(disk, name.rsplit_once('/').map_or("", |(folder, _)| folder))
}

pub fn write_file(disk: &dyn Disk, name: &str, content: &[u8]) -> Result<Arc<dyn File>, Error> {
    let path = || disk.path(name);
    let file = disk.create(name).map_err(Error::io("create", path))?;
    file.write_at(0, content).map_err(Error::io("write", path))?;
    file.sync().map_err(Error::io("sync", path))?;
    Ok(file)
}

pub fn remove(disk: &dyn Disk, name: &str) -> Result<(), Error> {
    disk.remove(name).map_err(Error::io("remove", || disk.path(name)))
}

pub fn sync_folder(disk: &dyn Disk, folder: &str) -> Result<(), Error> {
    disk.sync_folder(folder).map_err(Error::io("sync", || disk.path(folder)))
}
