//! Opens a log: checks its files, replays its records, and makes its tail durable.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::archive::Archive;
use crate::files::{LogFiles, Scanned, list, read, read_manifest, read_segment, segment_numbers};
use crate::format::{self, GROUP_HEADER_BYTES, Manifest, SEGMENT_HEADER_BYTES, SegmentHeader};
use crate::history::Run;
use crate::segments::{self, FOLDER, HISTORY, MANIFEST, MARK, Segments, Tail, segment_name};
use crate::{Disk, Error, File, Lsn, Role, Wal};

const TORN_FOLDER: &str = "torn";
const TORN_FILES_MAX: usize = 16;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub role: Role,
    /// A random number: the identity that the log gets if it is new, and the id of this run.
    pub fresh_identity: u128,
    /// A segment takes no more groups once it has this size.
    pub segment_bytes: u64,
}

/// A log whose files are all there, and whose records are yet to be read. Every method blocks.
pub struct Recovery {
    disk: Arc<dyn Disk>,
    manifest: Manifest,
    files: LogFiles,
    options: Options,
}

impl Recovery {
    /// Opens the log of a data folder, or starts one if the folder has none.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self, Error> {
        disk.create_folder(FOLDER).map_err(Error::io("create", || disk.path(FOLDER)))?;
        // A process that died may have left names that we can see but a power cut would take back.
        segments::sync_folder(&*disk, "")?;
        segments::sync_folder(&*disk, FOLDER)?;

        let manifest = read_manifest(&*disk)?.map_or_else(|| create(&*disk, options), Ok)?;
        if manifest.role != options.role {
            return Err(Error::WrongRole { path: disk.path(""), found: manifest.role, expected: options.role });
        }
        let files = LogFiles::of_manifest(&disk, &manifest)?;
        remove_leftovers(&*disk, &manifest)?;
        Ok(Self { disk, manifest, files, options })
    }

    /// A random number, drawn when the log was made.
    pub fn identity(&self) -> u128 {
        self.manifest.identity
    }

    /// The earliest position that can still be replayed.
    pub fn start(&self) -> Lsn {
        self.files.start()
    }

    /// Shows `visit` each record from position `from` on, with the position after it, and opens the log for writing.
    ///
    /// The records are durable only once this returns. An error from `visit` is reported as damage at that record.
    /// It must be called within a Tokio runtime, on which the log's writer then runs.
    pub fn replay(self, from: Lsn, visit: impl FnMut(Lsn, &[u8]) -> Result<(), String>) -> Result<Wal, Error> {
        let (header, (file, bytes), scanned) = self.files.scan_all(from, visit)?;
        let mark = self.open_mark()?;
        self.repair_tail(&header, &*file, &bytes, &scanned)?;

        let mut history = self.files.history.clone();
        history.begin(Run { id: (self.options.fresh_identity as u64).max(1), start: scanned.end });
        let archive =
            self.disk.archive().map(|to| Archive::open(self.disk.clone(), to, &self.files, &history, scanned.end));
        let archive = archive.transpose()?;
        segments::replace_file(&*self.disk, HISTORY, &history.encode())?;

        let mut segments = Segments {
            starts: self.files.segments.iter().map(|(_, header)| header.start).collect::<VecDeque<_>>(),
            tail: Tail::new(header, file, scanned.valid_bytes as u64),
            mark,
            disk: self.disk,
            manifest: self.manifest,
            segment_bytes: self.options.segment_bytes,
            unsealed_bytes: 0,
        };
        // The caller is about to act on the last group, so from now on damage to it must not pass for a tear.
        if scanned.valid_bytes - scanned.last_group > GROUP_HEADER_BYTES {
            segments.append(scanned.end, &mut format::empty_group())?;
        }
        Ok(Wal::start(segments, history, archive, scanned.end))
    }

    fn open_mark(&self) -> Result<Arc<dyn File>, Error> {
        if let Some((file, _)) = read(&*self.disk, MARK, 0)? {
            return Ok(file);
        }
        let file = segments::write_file(&*self.disk, MARK, &format::encode_mark(self.identity(), 0))?;
        segments::sync_folder(&*self.disk, "").map(|()| file)
    }

    /// Cuts off a torn append, and writes the last group again: after a failed sync the page cache can hold bytes
    /// that it no longer means to write, and only writing them again makes a sync cover them.
    fn repair_tail(&self, header: &SegmentHeader, file: &dyn File, bytes: &[u8], valid: &Scanned) -> Result<(), Error> {
        let path = || self.disk.path(&segment_name(header.number));
        let (whole, rest) = bytes.split_at(valid.valid_bytes);
        let torn = valid.torn(bytes);
        if !torn.is_empty() {
            let kept_in = self.keep_aside(&format!("{:016}-{:012}", header.number, whole.len()), torn)?;
            let (file_name, offset, bytes) = (path(), whole.len(), torn.len());
            tracing::warn!(file = file_name, offset, bytes, kept_in, "cut a torn tail off the log");
        }
        if !rest.is_empty() {
            file.resize(whole.len() as u64).map_err(Error::io("cut", path))?;
        }
        file.write_at(valid.last_group as u64, &whole[valid.last_group..]).map_err(Error::io("write", path))?;
        file.sync().map_err(Error::io("sync", path))
    }

    fn keep_aside(&self, name: &str, torn: &[u8]) -> Result<String, Error> {
        let disk = &*self.disk;
        disk.create_folder(TORN_FOLDER).map_err(Error::io("create", || disk.path(TORN_FOLDER)))?;
        let mut earlier = list(disk, TORN_FOLDER)?;
        earlier.sort();
        for old in earlier.iter().rev().skip(TORN_FILES_MAX - 1) {
            segments::remove(disk, &format!("{TORN_FOLDER}/{old}"))?;
        }
        let name = format!("{TORN_FOLDER}/{name}");
        segments::write_file(disk, &name, torn)?;
        segments::sync_folder(disk, TORN_FOLDER)?;
        segments::sync_folder(disk, "")?;
        Ok(disk.path(&name))
    }
}

/// The manifest comes last, so a crash before it leaves at most an empty segment.
fn create(disk: &dyn Disk, options: Options) -> Result<Manifest, Error> {
    for number in segment_numbers(disk)? {
        if number != 1 || holds_groups(disk, number)? {
            return Err(Error::Missing { path: disk.path(MANIFEST), why: "the folder holds a log".into() });
        }
    }
    let identity = options.fresh_identity;
    segments::create_segment(disk, SegmentHeader { identity, number: 1, start: 0 })?;
    let manifest = Manifest { identity, role: options.role, first_segment: 1, last_segment: 1 };
    segments::write_manifest(disk, &manifest)?;
    Ok(manifest)
}

/// Finishes a discard, or takes back the start of a segment, that a crash interrupted.
fn remove_leftovers(disk: &dyn Disk, manifest: &Manifest) -> Result<(), Error> {
    for number in segment_numbers(disk)? {
        if number > manifest.last_segment && holds_groups(disk, number)? {
            let problem = format!("it is older than {}", disk.path(&segment_name(number)));
            return Err(Error::Damaged { path: disk.path(MANIFEST), offset: 0, problem });
        }
        if !(manifest.first_segment..=manifest.last_segment).contains(&number) {
            segments::remove(disk, &segment_name(number))?;
        }
    }
    Ok(())
}

fn holds_groups(disk: &dyn Disk, number: u64) -> Result<bool, Error> {
    Ok(read_segment(disk, number, SEGMENT_HEADER_BYTES as u64 + 1)?.1.len() > SEGMENT_HEADER_BYTES)
}
