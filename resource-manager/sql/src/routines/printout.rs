//! What the routines of one statement write with DBMS_OUTPUT.

/// What is beyond this is dropped, since no statement should fail for what it prints.
const BYTES_MAX: usize = 1 << 20;
const LINE_BYTES: usize = 8;

#[derive(Default)]
pub struct Printout {
    lines: Vec<String>,
    /// What PUT has written since the last line ended.
    open: String,
    bytes: usize,
}

impl Printout {
    pub fn put(&mut self, text: &str, ends_line: bool) {
        self.bytes = self.bytes.saturating_add(text.len() + LINE_BYTES * usize::from(ends_line));
        if self.bytes <= BYTES_MAX {
            self.open.push_str(text);
            self.lines.extend(ends_line.then(|| std::mem::take(&mut self.open)));
        }
    }

    pub fn take(&mut self) -> Vec<String> {
        let Self { mut lines, open, bytes } = std::mem::take(self);
        lines.extend(Some(open).filter(|it| !it.is_empty()));
        lines.extend((bytes > BYTES_MAX).then(|| format!("(the output beyond {} MiB was dropped)", BYTES_MAX >> 20)));
        lines
    }
}
