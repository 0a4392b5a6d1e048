//! Opens a log: checks its files, replays its records, and makes its tail durable.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use crate::format::{self, BadHeader, GROUP_HEADER_BYTES, Manifest, SEGMENT_HEADER_BYTES, SegmentHeader};
use crate::segments::{self, FOLDER, MANIFEST, MARK, Segments, Tail, segment_name, segment_number};
use crate::{Disk, Error, File, Lsn, Role, Wal};

const TORN_FOLDER: &str = "torn";
const TORN_FILES_MAX: usize = 16;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub role: Role,
    /// The identity that the log gets if it is new.
    pub fresh_identity: u128,
    /// A segment takes no more groups once it has this size.
    pub segment_bytes: u64,
}

/// A log whose files are all there, and whose records are yet to be read. Every method blocks.
pub struct Recovery {
    disk: Arc<dyn Disk>,
    manifest: Manifest,
    headers: Vec<SegmentHeader>,
    segment_bytes: u64,
}

/// How far a segment is valid.
struct Scanned {
    /// Where the last whole group starts.
    last_group: usize,
    valid_bytes: usize,
    end: Lsn,
}

impl Recovery {
    /// Opens the log of a data folder, or starts one if the folder has none.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self, Error> {
        disk.create_folder(FOLDER).map_err(Error::io("create", || disk.path(FOLDER)))?;
        // A process that died may have left names that we can see but a power cut would take back.
        segments::sync_folder(&*disk, "")?;
        segments::sync_folder(&*disk, FOLDER)?;

        let manifest = match read(&*disk, MANIFEST, u64::MAX)? {
            Some((_, bytes)) => Manifest::decode(&bytes).map_err(|bad| bad_header(&*disk, MANIFEST, bad))?,
            None => create(&*disk, options)?,
        };
        if manifest.role != options.role {
            return Err(Error::WrongRole { path: disk.path(""), found: manifest.role, expected: options.role });
        }
        let numbers = manifest.first_segment..=manifest.last_segment;
        let headers = numbers.map(|number| read_header(&*disk, &manifest, number)).collect::<Result<_, _>>()?;
        remove_leftovers(&*disk, &manifest)?;
        Ok(Self { disk, manifest, headers, segment_bytes: options.segment_bytes })
    }

    /// A random number, drawn when the log was made.
    pub fn identity(&self) -> u128 {
        self.manifest.identity
    }

    /// The earliest position that can still be replayed.
    pub fn start(&self) -> Lsn {
        self.headers[0].start
    }

    /// Shows `visit` each record from position `from` on, with the position after it, and opens the log for writing.
    ///
    /// The records are durable only once this returns. An error from `visit` is reported as damage at that record.
    /// It must be called within a Tokio runtime, on which the log's writer then runs.
    pub fn replay(self, from: Lsn, mut visit: impl FnMut(Lsn, &[u8]) -> Result<(), String>) -> Result<Wal, Error> {
        let Some(first) = self.headers.iter().rposition(|header| header.start <= from) else {
            let why = format!("recovery needs the log from record {from}, but it starts at {}", self.start());
            return Err(Error::Missing { path: format!("part of {}", self.disk.path(FOLDER)), why });
        };
        for pair in self.headers[first..].windows(2) {
            let (_, bytes) = read_segment(&*self.disk, pair[0].number, u64::MAX)?;
            let scanned = self.scan(&pair[0], &bytes, from, &mut visit)?;
            if scanned.valid_bytes < bytes.len() || scanned.end != pair[1].start {
                return Err(self.damaged(&pair[0], scanned.valid_bytes, "a finished segment has an invalid group"));
            }
        }

        let header = self.headers[self.headers.len() - 1];
        let (file, bytes) = read_segment(&*self.disk, header.number, u64::MAX)?;
        let scanned = self.scan(&header, &bytes, from, &mut visit)?;
        let (mark, synced) = self.open_mark()?;
        if scanned.end < synced || header.is_sealed(&bytes, scanned.valid_bytes) {
            return Err(self.damaged(
                &header,
                scanned.valid_bytes,
                "a group that had been synced is invalid or missing",
            ));
        }
        if scanned.end < from {
            return Err(self.damaged(&header, scanned.valid_bytes, "the log ends before the last checkpoint"));
        }
        self.repair_tail(&header, &*file, &bytes, &scanned)?;

        let mut segments = Segments {
            starts: self.headers.iter().map(|header| header.start).collect::<VecDeque<_>>(),
            tail: Tail::new(header, file, scanned.valid_bytes as u64),
            mark,
            disk: self.disk,
            manifest: self.manifest,
            segment_bytes: self.segment_bytes,
            unsealed_bytes: 0,
        };
        // The caller is about to act on the last group, so from now on damage to it must not pass for a tear.
        if scanned.valid_bytes - scanned.last_group > GROUP_HEADER_BYTES {
            segments.append(scanned.end, &mut format::empty_group())?;
        }
        Ok(Wal::start(segments, scanned.end))
    }

    fn open_mark(&self) -> Result<(Arc<dyn File>, Lsn), Error> {
        if let Some((file, bytes)) = read(&*self.disk, MARK, u64::MAX)? {
            return Ok((file, format::decode_mark(self.identity(), &bytes).unwrap_or(0)));
        }
        let file = segments::write_file(&*self.disk, MARK, &format::encode_mark(self.identity(), 0))?;
        segments::sync_folder(&*self.disk, "").map(|()| (file, 0))
    }

    fn scan(
        &self,
        header: &SegmentHeader,
        bytes: &[u8],
        from: Lsn,
        visit: &mut impl FnMut(Lsn, &[u8]) -> Result<(), String>,
    ) -> Result<Scanned, Error> {
        let mut scanned =
            Scanned { last_group: SEGMENT_HEADER_BYTES, valid_bytes: SEGMENT_HEADER_BYTES, end: header.start };
        while let Some(mut records) = header.group_at(bytes, scanned.valid_bytes) {
            scanned.last_group = scanned.valid_bytes;
            scanned.valid_bytes += GROUP_HEADER_BYTES + records.len();
            while !records.is_empty() {
                let offset = scanned.valid_bytes - records.len();
                let record = format::pop_record(&mut records);
                let record = record.ok_or_else(|| self.damaged(header, offset, "a record overruns its group"))?;
                scanned.end += 1;
                if scanned.end > from {
                    visit(scanned.end, record).map_err(|problem| self.damaged(header, offset, &problem))?;
                }
            }
        }
        Ok(scanned)
    }

    /// Cuts off a torn append, and writes the last group again: after a failed sync the page cache can hold bytes
    /// that it no longer means to write, and only writing them again makes a sync cover them.
    fn repair_tail(&self, header: &SegmentHeader, file: &dyn File, bytes: &[u8], valid: &Scanned) -> Result<(), Error> {
        let path = || self.disk.path(&segment_name(header.number));
        let (whole, rest) = bytes.split_at(valid.valid_bytes);
        // Zeros at the end were only written ahead.
        let torn = &rest[..rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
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

    fn damaged(&self, header: &SegmentHeader, offset: usize, problem: &str) -> Error {
        let path = self.disk.path(&segment_name(header.number));
        Error::Damaged { path, offset: offset as u64, problem: problem.to_owned() }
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

fn segment_numbers(disk: &dyn Disk) -> Result<Vec<u64>, Error> {
    Ok(list(disk, FOLDER)?.iter().filter_map(|name| segment_number(name)).collect())
}

fn holds_groups(disk: &dyn Disk, number: u64) -> Result<bool, Error> {
    Ok(read_segment(disk, number, SEGMENT_HEADER_BYTES as u64 + 1)?.1.len() > SEGMENT_HEADER_BYTES)
}

fn read_header(disk: &dyn Disk, manifest: &Manifest, number: u64) -> Result<SegmentHeader, Error> {
    let name = segment_name(number);
    let (_, bytes) = read_segment(disk, number, SEGMENT_HEADER_BYTES as u64)?;
    let header = SegmentHeader::decode(&bytes).map_err(|bad| bad_header(disk, &name, bad))?;
    if (header.identity, header.number) != (manifest.identity, number) {
        let problem = "it is a copy of another segment, or from another log".into();
        return Err(Error::Damaged { path: disk.path(&name), offset: 0, problem });
    }
    Ok(header)
}

type Opened = (Arc<dyn File>, Vec<u8>);

fn read_segment(disk: &dyn Disk, number: u64, at_most: u64) -> Result<Opened, Error> {
    let name = segment_name(number);
    let missing = || Error::Missing { path: disk.path(&name), why: "the manifest lists it as part of the log".into() };
    read(disk, &name, at_most)?.ok_or_else(missing)
}

fn read(disk: &dyn Disk, name: &str, at_most: u64) -> Result<Option<Opened>, Error> {
    let result = disk.open(name).and_then(|file| {
        let mut bytes = vec![0; file.size()?.min(at_most) as usize];
        file.read_at(0, &mut bytes)?;
        Ok((file, bytes))
    });
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some).map_err(Error::io("read", || disk.path(name))),
    }
}

fn list(disk: &dyn Disk, folder: &str) -> Result<Vec<String>, Error> {
    disk.list(folder).map_err(Error::io("list", || disk.path(folder)))
}

fn bad_header(disk: &dyn Disk, name: &str, bad: BadHeader) -> Error {
    let path = disk.path(name);
    match bad {
        BadHeader::Newer(found) => Error::NewerFormat { path, found, supported: format::VERSION },
        BadHeader::Damaged => Error::Damaged { path, offset: 0, problem: "its header is invalid".into() },
    }
}
