//! Copies a log while it is being written.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::files::{read_header, read_segment};
use crate::format::encode_mark;
use crate::log::Shared;
use crate::segments::{Extent, HISTORY, MARK, segment_name};
use crate::{Error, Lsn, offload};

const PIECE_BYTES: u64 = 256 << 10;

/// The next bytes of a file in a backup.
pub struct Piece {
    pub file: String,
    pub bytes: Vec<u8>,
}

/// Keeps the log from discarding anything.
pub struct Hold {
    shared: Arc<Shared>,
    /// What lies before this may be gone already.
    floor: Lsn,
}

impl Hold {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { floor: shared.hold(), shared }
    }

    /// Fixes the end of a copy, which has all that was appended before this call, and starts at about `from`.
    pub async fn cut(self, from: Lsn) -> Result<LogCopy, Error> {
        let extent = self.shared.sync_all().await?;
        offload(&*self.shared.disk.clone(), move || self.list(from, extent)).await
    }

    fn list(self, from: Lsn, Extent { mut last, size, end }: Extent) -> Result<LogCopy, Error> {
        let (disk, history) = (&*self.shared.disk, &self.shared.history);
        let mut segments = VecDeque::from([(last.number, 0..size)]);
        while last.start > from.max(self.floor) {
            last = read_header(disk, history.identity, last.number - 1)?;
            let size = read_segment(disk, last.number, 0)?.0.size();
            segments.push_front((
                last.number,
                0..size.map_err(Error::io("read", || disk.path(&segment_name(last.number))))?,
            ));
        }
        let small = [(HISTORY, history.encode()), (MARK, encode_mark(history.identity, end))];
        let small = small.map(|(file, bytes)| Piece { file: file.to_owned(), bytes }).into();
        Ok(LogCopy { hold: self, small, segments })
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.shared.release();
    }
}

/// The files of a log as they were at one instant. Taking a piece blocks.
pub struct LogCopy {
    hold: Hold,
    small: Vec<Piece>,
    /// What is left of each.
    segments: VecDeque<(u64, Range<u64>)>,
}

impl LogCopy {
    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(|(_, rest)| rest.end - rest.start).sum()
    }
}

impl Iterator for LogCopy {
    type Item = Result<Piece, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some((number, rest)) = self.segments.pop_front() else { return self.small.pop().map(Ok) };
        let (disk, file, end) = (&*self.hold.shared.disk, segment_name(number), rest.end.min(rest.start + PIECE_BYTES));
        if end < rest.end {
            self.segments.push_front((number, end..rest.end));
        }
        let mut bytes = vec![0; (end - rest.start) as usize];
        let read = disk.open(&file).and_then(|segment| segment.read_at(rest.start, &mut bytes));
        Some(read.map_err(Error::io("read", || disk.path(&file))).map(|()| Piece { file, bytes }))
    }
}
