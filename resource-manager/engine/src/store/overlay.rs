//! redb writes to a file that it opens, and repairs it after a crash. A check must not, so the writes stay in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use unanim_wal::File;

const PAGE: u64 = 4 << 10;

pub struct Overlay {
    file: Arc<dyn File>,
    state: Mutex<State>,
}

struct State {
    size: u64,
    /// How much of the file still shows through.
    visible: u64,
    written: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    pub fn new(file: Arc<dyn File>) -> io::Result<Self> {
        let size = file.size()?;
        if size == 0 {
            return Err(io::Error::other("it is empty"));
        }
        Ok(Self { file, state: Mutex::new(State { size, visible: size, written: BTreeMap::new() }) })
    }

    fn page(&self, state: &State, number: u64) -> io::Result<Vec<u8>> {
        if let Some(page) = state.written.get(&number) {
            return Ok(page.clone());
        }
        let (mut page, length) = (vec![0; PAGE as usize], state.visible.saturating_sub(number * PAGE).min(PAGE));
        self.file.read_at(number * PAGE, &mut page[..length as usize]).map(|()| page)
    }
}

/// The pages that some bytes touch, each with their place in it and among the bytes.
fn pages(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + length as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |number| {
        let (from, to) = (offset.max(number * PAGE), end.min((number + 1) * PAGE));
        let within = |base: u64| (from - base) as usize..(to - base) as usize;
        (number, within(number * PAGE), within(offset))
    })
}

impl File for Overlay {
    fn size(&self) -> io::Result<u64> {
        Ok(self.state.lock().size)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.state.lock();
        if offset.saturating_add(buffer.len() as u64) > state.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (number, in_page, in_buffer) in pages(offset, buffer.len()) {
            buffer[in_buffer].copy_from_slice(&self.page(&state, number)?[in_page]);
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state.lock();
        for (number, in_page, in_bytes) in pages(offset, bytes.len()) {
            let mut page = self.page(&state, number)?;
            page[in_page].copy_from_slice(&bytes[in_bytes]);
            state.written.insert(number, page);
        }
        state.size = state.size.max(offset + bytes.len() as u64);
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        (state.size, state.visible) = (size, state.visible.min(size));
        state.written.retain(|number, _| number * PAGE < size);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
