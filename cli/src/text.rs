//! Text for a terminal.

use std::fmt::Display;
use std::io::{self, Write};

use comfy_table::{Table, presets};

/// Shows control characters as escapes, so that stored text cannot steer the terminal or forge a line.
pub fn printable(text: impl Display) -> String {
    let mut shown = String::new();
    for character in text.to_string().chars() {
        if character.is_control() { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}

pub fn table<C: Display>(
    header: &[impl Display],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = C>>,
) -> Table {
    let mut table = Table::new();
    table.load_style(presets::ASCII_FULL_CONDENSED).set_header(header.iter().map(printable));
    table.add_rows(rows.into_iter().map(|row| row.into_iter().map(printable)));
    table
}

/// Writes a line to standard output at once. Unlike `println!`, it does not panic if the reader has gone.
pub fn say(line: impl Display) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(format!("{line}\n").as_bytes())?;
    out.flush()
}

/// Writes a line to standard error.
pub fn complain(line: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
