//! Text as editors save it: UTF-8 or UTF-16, with or without a byte order mark, with either line ending.

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Decoder, DecoderResult, UTF_16BE, UTF_16LE};

const CHUNK_BYTES: usize = 64 << 10;

/// For settings, tokens and certificates.
const SMALL_FILE_BYTES: usize = 4 << 20;

/// Chunks of UTF-8, each as soon as it can be read. Bytes that claim to be UTF-8 are passed on unchecked.
pub struct Chunks<R> {
    input: R,
    /// `None` until the encoding is known, and then `Some(None)` for UTF-8.
    utf16: Option<Option<Decoder>>,
    /// The first bytes, while they do not tell the encoding.
    start: Vec<u8>,
    /// A carriage return at the end of the last chunk.
    holds_return: bool,
    /// After that, a CRLF is somebody's data and no line ending.
    has_bare_feed: bool,
    has_ended: bool,
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

impl<R: Read> Chunks<R> {
    pub fn new(input: R) -> Self {
        Self { input, utf16: None, start: Vec::new(), holds_return: false, has_bare_feed: false, has_ended: false }
    }

    fn read(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; CHUNK_BYTES];
        let length = self.input.read(&mut bytes)?;
        bytes.truncate(length);
        self.has_ended = length == 0;
        if self.utf16.is_none() {
            self.start.append(&mut bytes);
            let may_be_wide = self.start.len() < 2 || self.start.iter().any(|&byte| byte == 0 || !byte.is_ascii());
            if self.start.len() < 4 && may_be_wide && !self.has_ended {
                return Ok(Vec::new());
            }
            bytes = std::mem::take(&mut self.start);
            self.utf16 = Some(match bytes[..] {
                [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => {
                    return Err(invalid("it is UTF-32, or no text at all; save it as UTF-8"));
                }
                [0xFF, 0xFE, ..] | [_, 0, ..] => Some(UTF_16LE.new_decoder_with_bom_removal()),
                [0xFE, 0xFF, ..] | [0, _, ..] => Some(UTF_16BE.new_decoder_with_bom_removal()),
                _ => None,
            });
            if bytes.starts_with("\u{feff}".as_bytes()) {
                bytes.drain(..3);
            }
        }
        if let Some(Some(decoder)) = &mut self.utf16 {
            let mut text = String::with_capacity(2 * bytes.len() + 16);
            let (result, _) = decoder.decode_to_string_without_replacement(&bytes, &mut text, self.has_ended);
            if result != DecoderResult::InputEmpty {
                return Err(invalid("it starts as UTF-16, but goes on as something else; save it as UTF-8"));
            }
            bytes = text.into();
        }
        Ok(self.end_lines(bytes))
    }

    fn end_lines(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.holds_return {
            bytes.insert(0, b'\r');
        }
        self.holds_return = !self.has_ended && bytes.pop_if(|byte| *byte == b'\r').is_some();
        let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
        self.has_bare_feed |= lines.any(|line| line.ends_with(b"\n") && !line.ends_with(b"\r\n"));
        if self.has_bare_feed {
            return bytes;
        }
        (0..bytes.len()).filter(|&at| !bytes[at..].starts_with(b"\r\n")).map(|at| bytes[at]).collect()
    }
}

impl<R: Read> Iterator for Chunks<R> {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        match (!self.has_ended).then(|| self.read())? {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Some(Ok(Vec::new())),
            read => Some(read.inspect_err(|_| self.has_ended = true)),
        }
    }
}

/// Says what is wrong with bytes that should be UTF-8.
pub fn check(bytes: &[u8]) -> Result<&str, String> {
    let text = std::str::from_utf8(bytes).map_err(|error| {
        format!(
            "it is not UTF-8 or UTF-16: the byte 0x{:02X} suggests Windows-1252 or Latin-1, which cannot be told from \
             their like; save it as UTF-8",
            bytes[error.valid_up_to()]
        )
    })?;
    if text.contains('\0') {
        Err("it has zero bytes, as UTF-16 within UTF-8 would; save it as UTF-8".into())
    } else {
        Ok(text)
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let file = std::fs::File::open(path)?.take(SMALL_FILE_BYTES as u64 * 2 + 4);
        let bytes = Chunks::new(file).collect::<io::Result<Vec<_>>>()?.concat();
        ensure!(bytes.len() < SMALL_FILE_BYTES, "it is larger than {} MiB", SMALL_FILE_BYTES >> 20);
        check(&bytes).map(str::to_owned).map_err(anyhow::Error::msg)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }

    fn decode(input: impl Read) -> Result<String, String> {
        let chunks = Chunks::new(input).collect::<io::Result<Vec<_>>>().map_err(|error| error.to_string())?;
        check(&chunks.concat()).map(str::to_owned)
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let clean = "SELECT 'é\n😀';\n";
        for text in
            [clean.to_owned(), clean.replace('\n', "\r\n")].iter().flat_map(|it| [it.clone(), format!("\u{feff}{it}")])
        {
            let wide = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
            for bytes in [text.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!((decode(&bytes[..]), decode(Trickle(&bytes))), (Ok(clean.into()), Ok(clean.into())));
            }
        }
        assert_eq!(decode(&b"'a\r\nb';\n"[..]).unwrap(), "'a\r\nb';\n");
    }

    #[test]
    fn another_encoding_is_named() {
        let cases: [(&[u8], _); 4] = [
            (b"'\xE9'", "Windows-1252"),
            (b"\xFF\xFE\0\0a\0\0\0", "UTF-32"),
            (b"\0\0\0a", "UTF-32"),
            (b"a\0b\0c", "UTF-16"),
        ];
        for (bytes, name) in cases {
            assert!(decode(bytes).unwrap_err().contains(name), "{bytes:?}");
        }
    }
}
