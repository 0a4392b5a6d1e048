//! Reads a log's files and changes nothing, in a data folder, a backup or an archive. Everything here blocks.
//!
//! The last two are *copies*: they have no manifest, so that no server takes them for its folder.

use std::io;
use std::sync::Arc;

use crate::format::{self, BadHeader, GROUP_HEADER_BYTES, Manifest, SEGMENT_HEADER_BYTES, SegmentHeader};
use crate::history::History;
use crate::segments::{self, FOLDER, HISTORY, MANIFEST, MARK, segment_name, segment_number};
use crate::{Disk, Error, File, Lsn, Role};

pub struct LogFiles {
    pub(crate) history: History,
    /// Oldest first, and at least one.
    pub(crate) segments: Vec<(Arc<dyn Disk>, SegmentHeader)>,
    is_copy: bool,
}

/// A record's kind, and its main facts by name.
pub type Description = (&'static str, Vec<(&'static str, String)>);

/// How far a segment is valid.
pub struct Scanned {
    /// Where the last whole group starts.
    pub last_group: usize,
    pub valid_bytes: usize,
    pub end: Lsn,
}

impl Scanned {
    /// Zeros at the end were only written ahead.
    pub fn torn<'a>(&self, segment: &'a [u8]) -> &'a [u8] {
        let rest = &segment[self.valid_bytes..];
        &rest[..rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Summary {
    pub end: Lsn,
    /// What an interrupted append has left after that.
    pub torn_bytes: usize,
}

impl LogFiles {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        if let Some(manifest) = read_manifest(&*disk)? {
            return Self::of_manifest(&disk, &manifest);
        }
        let no_log = || Error::Unfit { path: disk.path(""), problem: "holds no log".into() };
        let (history, mut numbers) = (read_history(&*disk)?.ok_or_else(no_log)?, segment_numbers(&*disk)?);
        numbers.sort_unstable();
        let (&first, &last) = numbers.first().zip(numbers.last()).ok_or_else(no_log)?;
        Self::new(&disk, history, first..=last, true)
    }

    pub(crate) fn of_manifest(disk: &Arc<dyn Disk>, manifest: &Manifest) -> Result<Self, Error> {
        let &Manifest { identity, role, first_segment, last_segment } = manifest;
        let history = read_history(&**disk)?.unwrap_or(History { identity, role, runs: Vec::new() });
        if history.identity != identity {
            return Err(Error::Damaged {
                path: disk.path(HISTORY),
                offset: 0,
                problem: "it is from another log".into(),
            });
        }
        Self::new(disk, history, first_segment..=last_segment, false)
    }

    fn new(
        disk: &Arc<dyn Disk>,
        history: History,
        numbers: impl Iterator<Item = u64>,
        is_copy: bool,
    ) -> Result<Self, Error> {
        let segments = numbers.map(|number| Ok((disk.clone(), read_header(&**disk, history.identity, number)?)));
        Ok(Self { segments: segments.collect::<Result<_, Error>>()?, history, is_copy })
    }

    pub fn identity(&self) -> u128 {
        self.history.identity
    }

    pub fn role(&self) -> Role {
        self.history.role
    }

    pub fn is_copy(&self) -> bool {
        self.is_copy
    }

    /// The earliest position that can be read.
    pub fn start(&self) -> Lsn {
        self.segments[0].1.start
    }

    /// The positions at which the log was opened, as far as they are known.
    pub fn run_starts(&self) -> impl Iterator<Item = Lsn> {
        self.history.runs.iter().map(|run| run.start)
    }

    pub(crate) fn last(&self) -> &(Arc<dyn Disk>, SegmentHeader) {
        &self.segments[self.segments.len() - 1]
    }

    /// Checks each record from position `from` on, and shows it to `visit` with the position after it.
    ///
    /// An error from `visit` is reported as damage at that record.
    pub fn read(&self, from: Lsn, visit: impl FnMut(Lsn, &[u8]) -> Result<(), String>) -> Result<Summary, Error> {
        let (_, (_, bytes), scanned) = self.scan_all(from, visit)?;
        Ok(Summary { end: scanned.end, torn_bytes: scanned.torn(&bytes).len() })
    }

    /// Returns the last segment.
    pub(crate) fn scan_all(
        &self,
        from: Lsn,
        mut visit: impl FnMut(Lsn, &[u8]) -> Result<(), String>,
    ) -> Result<(SegmentHeader, Opened, Scanned), Error> {
        for pair in self.segments[self.holding(from)?..].windows(2) {
            let ((disk, header), next) = (&pair[0], pair[1].1);
            let (_, bytes) = read_segment(&**disk, header.number, u64::MAX)?;
            let scanned = scan(&**disk, header, &bytes, from, &mut visit)?;
            if scanned.valid_bytes < bytes.len() || scanned.end != next.start {
                return Err(damaged(&**disk, header, scanned.valid_bytes, "a finished segment has an invalid group"));
            }
        }

        let (disk, header) = self.last();
        // Read first, since a server may be writing.
        let mark = read(&**disk, MARK, u64::MAX)?.and_then(|(_, mark)| format::decode_mark(self.identity(), &mark));
        let (file, bytes) = read_segment(&**disk, header.number, u64::MAX)?;
        let scanned = scan(&**disk, header, &bytes, from, &mut visit)?;
        // A copy takes many groups in one write, so there a later one proves nothing.
        let is_sealed = !self.is_copy && header.is_sealed(&bytes, scanned.valid_bytes);
        let problem = if scanned.end < mark.unwrap_or(0) || is_sealed {
            "a group that had been synced is invalid or missing"
        } else if scanned.end < from {
            "the log ends before the last checkpoint"
        } else {
            return Ok((*header, (file, bytes), scanned));
        };
        Err(damaged(&**disk, header, scanned.valid_bytes, problem))
    }

    /// The last segment's bytes as far as they are valid, and the position there.
    pub(crate) fn tail(&self) -> Result<(Vec<u8>, Lsn), Error> {
        let (_, (_, mut bytes), scanned) = self.scan_all(self.last().1.start, |_, _| Ok(()))?;
        bytes.truncate(scanned.valid_bytes);
        Ok((bytes, scanned.end))
    }

    /// The index of the segment in which a position lies.
    fn holding(&self, position: Lsn) -> Result<usize, Error> {
        self.segments.iter().rposition(|(_, header)| header.start <= position).ok_or_else(|| {
            let why = format!("recovery needs the log from record {position}, but it starts at {}", self.start());
            Error::Missing { path: format!("part of {}", self.segments[0].0.path(FOLDER)), why }
        })
    }

    /// Goes on with what an archive has of the same log.
    pub fn continued_by(mut self, archive: Self) -> Result<Self, Error> {
        let unfit = |problem: String| Err(Error::Unfit { path: archive.last().0.path(""), problem });
        if archive.identity() != self.identity() {
            return unfit("is the archive of another server".into());
        }
        let ((own_tail, own_end), (archived_tail, archived_end)) = (self.tail()?, archive.tail()?);
        let last = self.last().1.number;
        if !archive.history.leads_to(self.history.landmark(own_end.min(archived_end))) {
            return unfit("does not continue this backup: the server was restored in between".into());
        }
        if (archive.last().1.number, archived_tail.len()) <= (last, own_tail.len()) {
            return Ok(self);
        }
        if archive.segments[0].1.number > last {
            return unfit(format!("lacks {}, which follows the backup", segment_name(last)));
        }
        self.segments.pop();
        self.segments.extend(archive.segments.into_iter().filter(|(_, header)| header.number >= last));
        Ok(Self { history: archive.history, ..self })
    }

    /// Makes this the log of an empty data folder, from about position `from` on.
    pub fn install(&self, disk: &dyn Disk, from: Lsn) -> Result<(), Error> {
        disk.create_folder(FOLDER).map_err(Error::io("create", || disk.path(FOLDER)))?;
        let (kept, last_segment) = (&self.segments[self.holding(from)?..], self.last().1.number);
        for (source, SegmentHeader { number, .. }) in kept {
            let is_last = *number == last_segment;
            let bytes = if is_last { self.tail()?.0 } else { read_segment(&**source, *number, u64::MAX)?.1 };
            segments::write_file(disk, &segment_name(*number), &bytes)?;
        }
        segments::sync_folder(disk, FOLDER)?;
        segments::replace_file(disk, HISTORY, &self.history.encode())?;
        let (identity, role, first_segment) = (self.identity(), self.role(), kept[0].1.number);
        segments::write_manifest(disk, &Manifest { identity, role, first_segment, last_segment })
    }
}

fn scan(
    disk: &dyn Disk,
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
            let record = record.ok_or_else(|| damaged(disk, header, offset, "a record overruns its group"))?;
            scanned.end += 1;
            if scanned.end > from {
                visit(scanned.end, record).map_err(|problem| damaged(disk, header, offset, &problem))?;
            }
        }
    }
    Ok(scanned)
}

fn damaged(disk: &dyn Disk, header: &SegmentHeader, offset: usize, problem: &str) -> Error {
    Error::Damaged { path: disk.path(&segment_name(header.number)), offset: offset as u64, problem: problem.to_owned() }
}

pub fn read_manifest(disk: &dyn Disk) -> Result<Option<Manifest>, Error> {
    let decode = |(_, bytes): Opened| Manifest::decode(&bytes).map_err(|bad| bad_header(disk, MANIFEST, bad));
    read(disk, MANIFEST, u64::MAX)?.map(decode).transpose()
}

pub fn read_history(disk: &dyn Disk) -> Result<Option<History>, Error> {
    let decode = |(_, bytes): Opened| History::decode(&bytes).map_err(|bad| bad_header(disk, HISTORY, bad));
    read(disk, HISTORY, u64::MAX)?.map(decode).transpose()
}

pub fn segment_numbers(disk: &dyn Disk) -> Result<Vec<u64>, Error> {
    Ok(list(disk, FOLDER)?.iter().filter_map(|name| segment_number(name)).collect())
}

pub fn read_header(disk: &dyn Disk, identity: u128, number: u64) -> Result<SegmentHeader, Error> {
    let name = segment_name(number);
    let (_, bytes) = read_segment(disk, number, SEGMENT_HEADER_BYTES as u64)?;
    let header = SegmentHeader::decode(&bytes).map_err(|bad| bad_header(disk, &name, bad))?;
    if (header.identity, header.number) != (identity, number) {
        let problem = "it is a copy of another segment, or from another log".into();
        return Err(Error::Damaged { path: disk.path(&name), offset: 0, problem });
    }
    Ok(header)
}

type Opened = (Arc<dyn File>, Vec<u8>);

pub fn read_segment(disk: &dyn Disk, number: u64, at_most: u64) -> Result<Opened, Error> {
    let name = segment_name(number);
    let missing = || Error::Missing { path: disk.path(&name), why: "it is part of the log".into() };
    read(disk, &name, at_most)?.ok_or_else(missing)
}

pub fn read(disk: &dyn Disk, name: &str, at_most: u64) -> Result<Option<Opened>, Error> {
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

pub fn list(disk: &dyn Disk, folder: &str) -> Result<Vec<String>, Error> {
    disk.list(folder).map_err(Error::io("list", || disk.path(folder)))
}

fn bad_header(disk: &dyn Disk, name: &str, bad: BadHeader) -> Error {
    let path = disk.path(name);
    match bad {
        BadHeader::Newer(found) => Error::NewerFormat { path, found, supported: format::VERSION },
        BadHeader::Damaged => Error::Damaged { path, offset: 0, problem: "its header is invalid".into() },
    }
}
