//! Cuts a stream of bytes into statements, as soon as each one's semicolon has been read.
//!
//! It follows the rules for quotes and comments of PostgreSQL, or of MySQL if the statement goes there. Comments become
//! spaces, but for those that MySQL runs or takes as hints.
//!
//! A block or a routine has semicolons within it. As in Oracle's shell, it ends with a slash on a line of its own. It
//! keeps its comments, since its source is stored.

use unanim_proto::{Error, SqlState};
use unanim_sql::is_procedural;

use super::global::addressed;

/// Above what any server accepts, so it only bounds our memory.
const STATEMENT_BYTES_MAX: usize = 16 << 20;

/// How much of a statement is looked at to tell whether it is a block. Its comments count.
const START_BYTES: usize = 64 << 10;

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// What the resource speaks that a statement goes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Node,
    Postgres,
    MySql,
}

#[derive(Default)]
enum Within {
    #[default]
    Code,
    /// In `E'…'`, a backslash escapes what follows.
    Quotes {
        quote: u8,
        escapes: bool,
        escaped: bool,
    },
    /// After Oracle's `q'`, with the bytes so far of the character that opens the string.
    Opening(Vec<u8>),
    /// `$tag$…$tag$` or `q'[…]'`. `tag` ends it, and `from` is where the content starts.
    Tagged {
        tag: Vec<u8>,
        from: usize,
    },
    LineComment,
    BlockComment {
        depth: usize,
        nests: bool,
    },
    /// After `/*` or `/*M` in MySQL, where the next byte tells whether it is a comment.
    MaybeComment {
        from: usize,
    },
}

#[derive(Default)]
pub struct Splitter {
    text: Vec<u8>,
    /// The same with its comments.
    written: Vec<u8>,
    within: Within,
    /// The last byte, unless it has been used up as the end of a pair such as `/*`.
    previous: u8,
    /// Whether the string that just closed was an `E'…'` one, which a doubled quote then continues.
    had_escapes: bool,
    /// Where a `$` stands that may yet open a dollar quote.
    dollar: Option<usize>,
    too_long: bool,
    /// Known once the statement's first word has been read.
    dialect: Option<Dialect>,
    /// Set at its first semicolon.
    is_block: bool,
    /// Where in `text` the present line starts.
    line_start: usize,
    /// How many lines have ended so far, and before the last statement.
    lines: usize,
    lines_before: usize,
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn opens_oracle_string(text: &[u8]) -> bool {
    let ([before @ .., b'n' | b'N', b'q' | b'Q', b'\''] | [before @ .., b'q' | b'Q', b'\'']) = text else {
        return false;
    };
    !before.last().is_some_and(|&it| is_word(it) || it == b'$')
}

/// `SET SERVEROUTPUT ON`, which starts many a script for Oracle's shell and needs no semicolon there.
pub fn turns_output_on(text: &[u8]) -> bool {
    let mut words = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    ["SET", "SERVEROUTPUT", "ON"]
        .iter()
        .all(|it| words.next().is_some_and(|word| word.eq_ignore_ascii_case(it.as_bytes())))
}

impl Splitter {
    /// Whether part of a statement has been read.
    pub fn is_started(&self) -> bool {
        !self.text.trim_ascii().is_empty() || matches!(self.within, Within::BlockComment { .. })
    }

    /// The line on which the last statement began, counting from 1.
    pub fn line(&self) -> usize {
        self.lines_before + 1
    }

    /// Returns a statement if this byte ends one. `dialect_of` is asked with the text so far.
    pub fn push(&mut self, byte: u8, dialect_of: impl Fn(&[u8]) -> Dialect) -> Option<Result<String, Error>> {
        self.lines += usize::from(byte == b'\n');
        if let Within::MaybeComment { from } = self.within {
            match (self.previous, byte) {
                (b'*', b'M') => {}
                (_, b'!') | (b'*', b'+') => self.within = Within::Code,
                _ => {
                    self.text[from..].fill(b' ');
                    (self.within, self.previous) = (Within::BlockComment { depth: 1, nests: false }, b' ');
                }
            }
        }
        if matches!(self.within, Within::Code) && byte == b';' && !self.note_block(&dialect_of) {
            return self.finish();
        }
        if self.text.len() >= STATEMENT_BYTES_MAX {
            self.forget_text();
        }
        let previous = std::mem::replace(&mut self.previous, byte);
        let is_comment = matches!(self.within, Within::LineComment | Within::BlockComment { .. });
        self.text.push(if is_comment && byte != b'\n' { b' ' } else { byte });
        self.written.push(byte);
        match &mut self.within {
            Within::Code => {
                // Only these bytes can mean something else there.
                let differs = b"'\"#-*$".contains(&byte) || (previous == b'-' && byte <= b' ');
                let dialect = differs.then(|| self.dialect.unwrap_or_else(|| dialect_of(&self.text)));
                if self.dialect.is_none() && byte <= b' ' && is_word(previous) {
                    self.dialect = Some(dialect_of(&self.text));
                }
                match dialect {
                    Some(Dialect::MySql) => self.read_mysql_code(previous, byte),
                    Some(Dialect::Node) if opens_oracle_string(&self.text) => {
                        (self.within, self.dollar) = (Within::Opening(Vec::new()), None);
                    }
                    _ => self.read_code(previous, byte),
                }
            }
            Within::Opening(opener) => {
                opener.push(b"[{(<".iter().position(|&it| it == byte).map_or(byte, |at| b"]})>"[at]));
                if str::from_utf8(opener).err().is_none_or(|error| error.error_len().is_some()) {
                    self.within = Within::Tagged { tag: [opener, &b"'"[..]].concat(), from: self.text.len() };
                }
            }
            Within::Quotes { escaped: escaped @ true, .. } => *escaped = false,
            Within::Quotes { escapes: true, escaped, .. } if byte == b'\\' => *escaped = true,
            Within::Quotes { quote, escapes, .. } if byte == *quote => {
                (self.had_escapes, self.within) = (*escapes, Within::Code)
            }
            Within::Tagged { tag, from } if self.text[*from..].ends_with(tag) => self.within = Within::Code,
            Within::LineComment if matches!(byte, b'\n' | b'\r') => self.within = Within::Code,
            Within::BlockComment { depth, nests }
                if [previous, byte] == *b"*/" || (*nests && [previous, byte] == *b"/*") =>
            {
                *depth = if byte == b'*' { *depth + 1 } else { *depth - 1 };
                self.previous = b' ';
                if *depth == 0 {
                    self.within = Within::Code;
                }
            }
            _ => {}
        }
        if matches!(byte, b'\n' | b'\r') {
            if self.ends_with_slash(&dialect_of) || self.is_output_setting() {
                return self.finish();
            }
            self.line_start = self.text.len();
        }
        None
    }

    /// Returns whether the statement is a block, or creates a routine.
    fn note_block(&mut self, dialect_of: impl Fn(&[u8]) -> Dialect) -> bool {
        if !self.is_block {
            let text = self.text.trim_ascii_start();
            let start = String::from_utf8_lossy(&text[..text.len().min(START_BYTES)]);
            let sql = addressed(&start).map_or(&*start, |(_, sql)| sql);
            self.is_block = match self.dialect.unwrap_or_else(|| dialect_of(text)) {
                Dialect::Node => is_procedural(sql),
                // Its routines have their bodies in quotes.
                Dialect::Postgres => false,
                Dialect::MySql => {
                    let mut words = sql.split(|it: char| !it.is_alphanumeric() && it != '_');
                    is_procedural(sql) && words.any(|word| word.eq_ignore_ascii_case("BEGIN"))
                }
            };
        }
        self.is_block
    }

    fn is_output_setting(&self) -> bool {
        turns_output_on(&self.text[self.line_start..]) && self.text[..self.line_start].trim_ascii().is_empty()
    }

    /// Whether the line that has just been read ends a block, or is a slash that has none to end.
    fn ends_with_slash(&mut self, dialect_of: impl Fn(&[u8]) -> Dialect) -> bool {
        let (Within::Code, Some(before)) = (&self.within, self.text[self.line_start..].trim_ascii().strip_suffix(b"/"))
        else {
            return false;
        };
        before.trim_ascii_end().ends_with(b";")
            || (before.is_empty() && (self.text.trim_ascii() == b"/" || self.note_block(dialect_of)))
    }

    fn read_mysql_code(&mut self, previous: u8, byte: u8) {
        let end = self.text.len();
        let comment = match byte {
            b'#' => 1,
            ..=b' ' if self.text[..end - 1].ends_with(b"--") => 3,
            _ => 0,
        };
        self.text[end - comment..].fill(b' ');
        self.within = match (previous, byte) {
            _ if comment > 0 && !matches!(byte, b'\n' | b'\r') => Within::LineComment,
            (b'/', b'*') => Within::MaybeComment { from: end.saturating_sub(2) },
            (_, b'\'' | b'"') => Within::Quotes { quote: byte, escapes: true, escaped: false },
            _ => Within::Code,
        };
    }

    fn read_code(&mut self, previous: u8, byte: u8) {
        let (end, dollar) = (self.text.len(), self.dollar.take());
        let word_before = |at: usize| self.text[..at].last().is_some_and(|&it| is_word(it) || it == b'$');
        match (previous, byte) {
            (b'-', b'-') | (b'/', b'*') => {
                self.text[end.saturating_sub(2)..].fill(b' ');
                self.previous = b' ';
                self.within =
                    if byte == b'-' { Within::LineComment } else { Within::BlockComment { depth: 1, nests: true } };
            }
            (_, b'\'' | b'"' | b'`') => {
                let prefixed = matches!(previous, b'e' | b'E') && !word_before(end.saturating_sub(2));
                let escapes = byte == b'\'' && (prefixed || (previous == b'\'' && self.had_escapes));
                self.within = Within::Quotes { quote: byte, escapes, escaped: false };
            }
            (_, b'$') => match dollar {
                Some(start) => self.within = Within::Tagged { tag: self.text[start..].to_vec(), from: end },
                None => self.dollar = (!word_before(end - 1)).then_some(end - 1),
            },
            // `$1` is a parameter.
            (b'$', b'0'..=b'9') => {}
            _ if is_word(byte) => self.dollar = dollar,
            _ => {}
        }
        if self.text == BYTE_ORDER_MARK {
            (self.text, self.written) = Default::default();
        }
    }

    /// Keeps only what is needed to find the statement's end.
    fn forget_text(&mut self) {
        let kept = if let Within::Tagged { tag, from } = &mut self.within {
            *from = 0;
            tag.len() - 1
        } else {
            3
        };
        if let Within::MaybeComment { from } = &mut self.within {
            *from = 0;
        }
        self.text.drain(..self.text.len() - kept);
        (self.written, self.line_start, self.dollar, self.too_long) = (self.text.clone(), 0, None, true);
    }

    /// Returns what has been read since the last statement, unless it is blank.
    pub fn finish(&mut self) -> Option<Result<String, Error>> {
        let Self { text, written, within, is_block, too_long, lines, .. } = std::mem::take(self);
        let own_lines = text.trim_ascii_start().iter().filter(|&&byte| byte == b'\n').count();
        (self.lines, self.lines_before) = (lines, lines - own_lines);
        if too_long {
            let message = format!("the statement is longer than {} MiB", STATEMENT_BYTES_MAX >> 20);
            return Some(Err(Error::new(SqlState::LIMIT_EXCEEDED, message)));
        }
        if matches!(within, Within::BlockComment { .. } | Within::MaybeComment { .. }) {
            return Some(Err(Error::new(SqlState::SYNTAX, "a comment is not closed")));
        }
        let (start, mut text) = (text.len() - text.trim_ascii_start().len(), text.trim_ascii());
        if is_block || text == b"/" {
            text = text.strip_suffix(b"/").unwrap_or(text).trim_ascii_end();
            // Comments may be in any encoding.
            text = Some(&written[start..start + text.len()])
                .filter(|it| crate::encoding::check(it).is_ok())
                .unwrap_or(text);
        }
        let text = Some(text).filter(|text| !text.is_empty())?;
        let invalid = |problem| Error::new(SqlState::INVALID_ENCODING, format!("cannot read the statement: {problem}"));
        Some(crate::encoding::check(text).map(str::to_owned).map_err(invalid))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(script: impl AsRef<[u8]>) -> Vec<String> {
        let mut splitter = Splitter::default();
        let dialect_of = |start: &[u8]| match start.trim_ascii_start() {
            [b'@', b'm', b'y', ..] => Dialect::MySql,
            [b'@', b'p', b'g', ..] => Dialect::Postgres,
            _ => Dialect::Node,
        };
        let mut statements: Vec<_> = script.as_ref().iter().filter_map(|&it| splitter.push(it, dialect_of)).collect();
        statements.extend(splitter.finish());
        statements.into_iter().map(|it| it.unwrap_or_else(|error| error.sqlstate().to_string())).collect()
    }

    #[test]
    fn a_semicolon_in_quotes_ends_nothing() {
        let statements = [
            "a 'x;''y;' b",
            r#"a "x;""y" b"#,
            r"a E'\';''\';' b",
            r"a like'\' b",
            "a $$;$x$;$$ b",
            "a $x$$$;$x$ b",
            "a $1 b$c$ $2",
            "a '--' '/*' 1 - -1",
            "a q'[it's;]x]' Q'!';!' nq'{';}' q'é';é' q''a;'' seq'[' b",
            "@pg q'[' b",
        ];
        for statement in statements {
            assert_eq!(split(format!("{statement}; next")), [statement, "next"]);
        }
    }

    #[test]
    fn a_statement_for_mysql_follows_its_rules() {
        for statement in [r#"@my 'it\'s;' "\";" `\` $a$"#, "@my a--1 /*!50000 b */ /*M! c */ /*+ d */"] {
            assert_eq!(split(format!("{statement}; next '\\'")), [statement, r"next '\'"]);
        }
        assert_eq!(
            split("@my a #;'\nb -- ;\nc/*M/*;*/d/**/e--\nf; g # h"),
            ["@my a    \nb     \nc        d    e   f", "g # h"]
        );
    }

    #[test]
    fn a_block_ends_with_a_slash_and_keeps_its_comments() {
        let blocks = [
            "BEGIN a; -- it's\n b := 4 /\n2; c('\n/\n'); /*\n/\n*/ END;",
            "@east declare a INT := 1_; begin b; end;",
            "CREATE /* a */ OR REPLACE TRIGGER t BEFORE DELETE ON u BEGIN a; END;",
            "<<a>> BEGIN b; END a;",
            "BEGIN \"a\"; END;",
            "BEGIN work(1); END;",
            "CREATE PROCEDURE a AS BEGIN END",
            "@my CREATE PROCEDURE a() BEGIN b; END",
        ];
        for block in blocks {
            for end in ["\n/\n", "\r\n  / \r\n", "\r/\r", " -- a\n/ -- b\n"] {
                assert_eq!(split(format!("\u{feff}-- a\n{block}{end}next;\n/\n")), [block, "next"], "{end:?}");
            }
        }
        assert_eq!(split("BEGIN a; END; /\nBEGIN b; END;\n/"), ["BEGIN a; END;", "BEGIN b; END;"]);
        assert_eq!(split(b"BEGIN /*\xE9*/ a; END;"), ["BEGIN       a; END;"]);
    }

    #[test]
    fn what_only_looks_like_a_block_ends_with_its_semicolon() {
        let statements = [
            "BEGIN",
            "begin work",
            "BEGIN READ ONLY, ISOLATION LEVEL SNAPSHOT",
            "BEGIN ISOLATION LEVLE SNAPSHOT",
            "SELECT 4\n/\n2",
            "@pg CREATE FUNCTION a() RETURNS int AS $$ BEGIN b; END $$",
            "@my CREATE TRIGGER t BEFORE INSERT ON u FOR EACH ROW SET new.begin_at = 1",
        ];
        for statement in statements {
            assert_eq!(split(format!("{statement}; next")), [statement, "next"]);
        }
    }

    #[test]
    fn comments_and_blank_statements_vanish() {
        assert_eq!(split("\u{feff}-- it's; here\r\n;;/* a /* b; */ c; */ @x y/*/;*/z;\n-- end"), ["@x y      z"]);
    }

    #[test]
    fn a_bad_statement_spoils_only_itself() {
        assert_eq!(split(b"a '\xE9'; b; c /* open"), ["22021", "b", "42601"]);
        assert_eq!(split(format!("a $t${}$t$; b", ";".repeat(STATEMENT_BYTES_MAX - 7))), ["54000", "b"]);
    }
}
