//! Keeps a copy of the log in another folder, as it becomes durable. Everything here blocks.

use std::sync::Arc;

use crate::files::{LogFiles, read_header, read_history, read_manifest, read_segment, segment_numbers};
use crate::format::{SEGMENT_HEADER_BYTES, SegmentHeader, encode_mark};
use crate::history::History;
use crate::segments::{self, Extent, FOLDER, HISTORY, MARK, segment_name};
use crate::{Disk, Error, Lsn};

const COPY_BYTES: u64 = 1 << 20;

pub struct Archive {
    log: Arc<dyn Disk>,
    disk: Arc<dyn Disk>,
    /// How far it has got. Nothing of that segment is there if the size is zero.
    pub copied: Extent,
}

impl Archive {
    /// Refuses a folder that is anything but an earlier state of this log, which ends at `end`.
    pub fn open(
        log: Arc<dyn Disk>,
        disk: Arc<dyn Disk>,
        own: &LogFiles,
        history: &History,
        end: Lsn,
    ) -> Result<Self, Error> {
        let unfit = |problem: &str| Err(Error::Unfit { path: disk.path(""), problem: problem.to_owned() });
        if read_manifest(&*disk)?.is_some() {
            return unfit("is a data folder, and cannot be an archive");
        }
        if read_history(&*disk)?.is_some_and(|it| it.identity != own.identity()) {
            return unfit("is the archive of another server; if this one has lost its folder, use `unanim restore`");
        }
        disk.create_folder(FOLDER).map_err(Error::io("create", || disk.path(FOLDER)))?;
        let first = own.segments[0].1;
        let mut copied = Extent { last: first, size: 0, end: first.start };
        if !segment_numbers(&*disk)?.is_empty() {
            let archived = LogFiles::open(disk.clone())?;
            let (last, (tail, archived_end)) = (archived.last().1, archived.tail()?);
            let is_earlier = archived_end <= end && history.leads_to(archived.history.landmark(archived_end));
            if last.number < first.number && is_earlier {
                return unfit("lacks part of the log since; give a new folder for the archive, and take a new backup");
            }
            let is_there = (first.number..=own.last().1.number).contains(&last.number);
            if !is_earlier || !is_there || !read_segment(&*log, last.number, u64::MAX)?.1.starts_with(&tail) {
                return unfit(
                    "has records that the data folder lacks, so that has gone back to an older state; \
                     use `unanim restore --archive`, or give a new folder for the archive and take a new backup",
                );
            }
            // As with a log, what can be read after a crash may not be durable.
            segments::replace_file(&*disk, &segment_name(last.number), &tail)?;
            copied = Extent { last, size: tail.len() as u64, end: archived_end };
        }
        segments::replace_file(&*disk, HISTORY, &history.encode())?;
        Ok(Self { log, disk, copied })
    }

    /// After an error it can be called again, and then writes again whatever it had not synced.
    pub fn catch_up(&mut self, durable: Extent) -> Result<(), Error> {
        while self.copied.last.number < durable.last.number {
            self.copy(None)?;
            let last = read_header(&*self.log, durable.last.identity, self.copied.last.number + 1)?;
            self.copied = Extent { last, size: 0, end: last.start };
        }
        self.copy(Some(durable.size))?;
        // It shows whoever restores from here that the end is not missing.
        segments::replace_file(&*self.disk, MARK, &encode_mark(durable.last.identity, durable.end))?;
        self.copied = durable;
        Ok(())
    }

    /// Copies the present segment up to a size, or whole.
    fn copy(&mut self, size: Option<u64>) -> Result<(), Error> {
        let SegmentHeader { number, .. } = self.copied.last;
        let name = &segment_name(number);
        if self.copied.size == 0 {
            segments::replace_file(&*self.disk, name, &self.copied.last.encode())?;
            self.copied.size = SEGMENT_HEADER_BYTES as u64;
        }
        let ((from, _), (to, _)) = (read_segment(&*self.log, number, 0)?, read_segment(&*self.disk, number, 0)?);
        let size = size.map_or_else(|| from.size(), Ok).map_err(Error::io("read", || self.log.path(name)))?;
        for offset in (self.copied.size..size).step_by(COPY_BYTES as usize) {
            let mut bytes = vec![0; (size - offset).min(COPY_BYTES) as usize];
            from.read_at(offset, &mut bytes).map_err(Error::io("read", || self.log.path(name)))?;
            to.write_at(offset, &bytes).map_err(Error::io("write", || self.disk.path(name)))?;
        }
        to.sync().map_err(Error::io("sync", || self.disk.path(name)))?;
        self.copied.size = size;
        Ok(())
    }
}
