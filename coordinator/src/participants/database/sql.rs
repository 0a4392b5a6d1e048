//! As much of a user's statement as we have to understand: its first words, and where its parameters go.
//!
//! The server is the judge of everything else. It is given one prepared statement at a time, so it refuses a second
//! one, and a mistake of ours about where a string ends cannot hide one.

use std::collections::BTreeMap;
use std::ops::Range;

use unanim_proto::{Error, SqlState, Value, v1};

use crate::Result;

const STATEMENT_BYTES_MAX: usize = 8 << 20;
const PARAMETERS_MAX: usize = 32_767;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Postgres,
    Mysql { backslash_escapes: bool },
}

/// The token for the start of a MySQL comment whose content is run, on some versions or on all.
pub const EXECUTABLE_COMMENT: &str = "/*!";

#[derive(Clone, Copy)]
pub struct Sql<'a> {
    pub text: &'a str,
    syntax: Syntax,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Placeholder<'a> {
    Numbered(usize),
    Named(&'a str),
    Next,
}

/// A statement's text with other placeholders, and the index of the value that each of those takes.
pub struct Bound {
    pub text: String,
    pub order: Vec<usize>,
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$') || !byte.is_ascii()
}

fn mismatch(message: impl Into<String>) -> Error {
    Error::new(SqlState::UNDEFINED_PARAMETER, message)
}

pub fn transaction_control(is_in_branch: bool) -> Error {
    if is_in_branch {
        Error::new(SqlState::WOULD_END_BRANCH, "the statement could end the branch, so it is not allowed within one")
    } else {
        Error::new(SqlState::NOT_SUPPORTED, "transactions are begun and ended at the coordinator, not on a resource")
    }
}

pub fn values(statement: &v1::Statement) -> Result<Vec<Value>> {
    if statement.sql.len() > STATEMENT_BYTES_MAX || statement.parameters.len() > PARAMETERS_MAX {
        let message = format!("a statement may have {} MiB and {PARAMETERS_MAX} parameters", STATEMENT_BYTES_MAX >> 20);
        return Err(Error::new(SqlState::LIMIT_EXCEEDED, message));
    }
    statement.parameters.iter().cloned().map(Value::try_from).collect()
}

impl<'a> Sql<'a> {
    pub fn new(text: &'a str, syntax: Syntax) -> Self {
        Self { text, syntax }
    }

    /// Where each word, quoted text and other character is. Space and comments are left out.
    pub fn spans(self) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        std::iter::from_fn(move || {
            loop {
                let (length, counts) = self.measure(self.text.as_bytes().get(start..).filter(|it| !it.is_empty())?);
                let span = start..(start + length).min(self.text.len());
                start = span.end;
                if counts {
                    return Some(span);
                }
            }
        })
    }

    pub fn tokens(self) -> impl Iterator<Item = &'a str> {
        let token = |text: &'a str| if text.starts_with("/*") { EXECUTABLE_COMMENT } else { text };
        self.spans().map(move |span| token(&self.text[span]))
    }

    /// The length of what `rest` starts with, and whether that is a token.
    fn measure(self, rest: &[u8]) -> (usize, bool) {
        let until = |from: usize, is_end: fn(u8) -> bool| {
            rest[from..].iter().position(|&it| is_end(it)).map_or(rest.len(), |it| from + it)
        };
        let word = |from| until(from, |it| !is_word(it));
        match (self.syntax, rest) {
            (_, [..=b' ', ..]) => (1, false),
            (Syntax::Postgres, [b'-', b'-', ..]) => (until(2, |it| matches!(it, b'\n' | b'\r')), false),
            (Syntax::Postgres, [b'/', b'*', ..]) => (comment_length(rest, true), false),
            (Syntax::Postgres, [b'e' | b'E', b'\'', ..]) => (1 + quoted_length(&rest[1..], true), true),
            (Syntax::Postgres, [b'\'' | b'"', ..]) => (quoted_length(rest, false), true),
            (Syntax::Postgres, [b'$', b'0'..=b'9', ..]) => (until(1, |it| !it.is_ascii_digit()), true),
            (Syntax::Postgres, [b'$', ..]) => match rest.get(..=until(1, |it| !is_word(it) || it == b'$')) {
                Some(tag @ [_, .., b'$']) => (tag.len() + length_through(&rest[tag.len()..], tag), true),
                _ => (1, true),
            },
            (Syntax::Postgres, [b':', b':', ..]) => (2, true),
            (Syntax::Mysql { .. }, [b'#', ..] | [b'-', b'-'] | [b'-', b'-', ..=b' ' | 0x7F, ..]) => {
                (until(1, |it| it == b'\n'), false)
            }
            (Syntax::Mysql { .. }, [b'/', b'*', b'!', ..]) => (until(3, |it| !it.is_ascii_digit()), true),
            (Syntax::Mysql { .. }, [b'/', b'*', b'M', b'!', ..]) => (until(4, |it| !it.is_ascii_digit()), true),
            (Syntax::Mysql { .. }, [b'/', b'*', ..]) => (comment_length(rest, false), false),
            (Syntax::Mysql { .. }, [b'`', ..]) => (quoted_length(rest, false), true),
            (Syntax::Mysql { backslash_escapes }, [b'\'' | b'"', ..]) => (quoted_length(rest, backslash_escapes), true),
            (_, [b':', b'a'..=b'z' | b'A'..=b'Z' | b'_', ..]) => (word(1), true),
            _ => (word(0).max(1), true),
        }
    }

    /// The first few tokens in upper case: of the statement, and of whatever follows a token that `separates`.
    pub fn heads(self, separates: impl Fn(&str) -> bool) -> impl Iterator<Item = [String; 4]> {
        let mut tokens = self.tokens().peekable();
        std::iter::from_fn(move || {
            while tokens.next_if(|it| separates(it)).is_some() {}
            tokens.peek()?;
            let mut head = <[String; 4]>::default();
            for (index, token) in std::iter::from_fn(|| tokens.next_if(|it| !separates(it))).enumerate() {
                if index < head.len() && token.len() < 32 {
                    head[index] = token.to_ascii_uppercase();
                }
            }
            Some(head)
        })
    }

    /// The first word in upper case.
    pub fn verb(self) -> String {
        let first = self.tokens().find(|&it| it != ";" && it != "(");
        first.filter(|it| it.len() < 32).unwrap_or_default().to_ascii_uppercase()
    }

    /// Whether it plainly forces a branch, or changes or locks the whole server. What a routine does is up to the
    /// privileges of the database's user.
    pub fn is_administrative(self) -> bool {
        const KINDS: [(&str, &[&[&str]]); 9] = [
            ("COMMIT", &[&["COMMIT", "PREPARED"]]),
            ("ROLLBACK", &[&["ROLLBACK", "PREPARED"]]),
            ("XA", &[&["XA", "COMMIT"], &["XA", "ROLLBACK"]]),
            ("ALTER", &[&["ALTER", "SYSTEM"], &["ALTER", "INSTANCE"]]),
            ("SET", &[&["GLOBAL"], &["PERSIST"], &["PERSIST_ONLY"]]),
            ("LOCK", &[&["LOCK", "INSTANCE"]]),
            ("BACKUP", &[&["BACKUP"]]),
            ("FLUSH", &[&["FLUSH"]]),
            ("SHUTDOWN", &[&["SHUTDOWN"]]),
        ];
        let verb = self.verb();
        // These two wrap a statement of any kind.
        let is_wrapped = verb == EXECUTABLE_COMMENT || (verb == "SET" && self.mentions(&["SET", "STATEMENT"]));
        let kinds = KINDS.iter().filter(|(kind, _)| is_wrapped || *kind == verb);
        kinds.flat_map(|(_, phrases)| *phrases).any(|words| self.mentions(words))
    }

    /// Whether these words stand anywhere in a row.
    pub fn mentions(self, words: &[&str]) -> bool {
        let mut matched = 0;
        self.tokens().any(|token| {
            let is_next = |index: usize| token.eq_ignore_ascii_case(words[index]);
            matched = if is_next(matched) { matched + 1 } else { usize::from(is_next(0)) };
            matched == words.len()
        })
    }

    /// Checks the placeholders against the statement's values, and has `write` spell each, given its value's index.
    ///
    /// Both `?` and `:name` have other meanings too. So they count only in a statement that has values and no `$1`.
    pub fn bind(self, statement: &v1::Statement, mut write: impl FnMut(usize) -> String) -> Result<Bound> {
        let (count, mut named) = (statement.parameters.len(), statement.parameter_names.len());
        let names_are_given = named > 0;
        if names_are_given && named != count {
            return Err(mismatch(format!("{named} names are given for {count} parameters")));
        }
        let mut names: BTreeMap<_, _> =
            statement.parameter_names.iter().map(String::as_str).zip(0..named).rev().collect();
        let placeholders = || self.spans().filter_map(|span| Some((placeholder(&self.text[span.clone()])?, span)));
        let style =
            placeholders().map(|(it, _)| it).min().filter(|it| count > 0 || matches!(it, Placeholder::Numbered(_)));
        let style = style.as_ref().map(std::mem::discriminant);

        let (mut bound, mut copied) = (Bound { text: String::new(), order: Vec::new() }, 0);
        for (placeholder, span) in placeholders().filter(|(it, _)| Some(std::mem::discriminant(it)) == style) {
            let index = match placeholder {
                Placeholder::Numbered(number) => number.wrapping_sub(1),
                Placeholder::Next => bound.order.len(),
                Placeholder::Named(name) => *names.entry(name).or_insert_with(|| {
                    named += 1;
                    named - 1
                }),
            };
            if index >= count {
                return Err(mismatch(format!("there is no value for the parameter {}", &self.text[span])));
            }
            bound.text += &self.text[copied..span.start];
            bound.text += &write(index);
            bound.order.push(index);
            copied = span.end;
        }
        let used = bound.order.iter().max().map_or(0, |last| last + 1);
        if used < count && !names_are_given {
            return Err(mismatch(format!("the statement has {used} parameters, and {count} values are given")));
        }
        bound.text += &self.text[copied..];
        Ok(bound)
    }
}

fn placeholder(token: &str) -> Option<Placeholder<'_>> {
    match token.as_bytes() {
        [b'?'] => Some(Placeholder::Next),
        [b'$', b'0'..=b'9', ..] => token[1..].parse().ok().map(Placeholder::Numbered),
        [b':', second, ..] if *second != b':' => Some(Placeholder::Named(&token[1..])),
        _ => None,
    }
}

fn length_through(text: &[u8], end: &[u8]) -> usize {
    let is_end = |start: &usize| text[*start] == end[0] && text[*start..].starts_with(end);
    (0..text.len()).find(is_end).map_or(text.len(), |start| start + end.len())
}

fn quoted_length(text: &[u8], backslash_escapes: bool) -> usize {
    let mut length = 1;
    loop {
        length += match text.get(length..).unwrap_or_default() {
            [] => return text.len(),
            [b'\\', ..] if backslash_escapes => 2,
            [first, second, ..] if [*first, *second] == [text[0]; 2] => 2,
            [quote, ..] if *quote == text[0] => return length + 1,
            _ => 1,
        };
    }
}

fn comment_length(text: &[u8], nests: bool) -> usize {
    let (mut length, mut depth) = (2, 1);
    while depth > 0 && length < text.len() {
        (length, depth) = match text[length..] {
            [b'*', b'/', ..] => (length + 2, depth - 1),
            [b'/', b'*', ..] if nests => (length + 2, depth + 1),
            _ => (length + 1, depth),
        };
    }
    length
}

#[cfg(test)]
mod tests {
    use super::*;

    const MYSQL: Syntax = Syntax::Mysql { backslash_escapes: true };

    fn bind(syntax: Syntax, sql: &str, count: usize, names: &[&str]) -> String {
        let parameter_names = names.iter().map(|&name| name.to_owned()).collect();
        let statement =
            v1::Statement { sql: sql.into(), parameters: vec![v1::Value::default(); count], parameter_names };
        let bound = Sql::new(sql, syntax).bind(&statement, |index| format!("<{index}>"));
        bound.map_or_else(|error| error.sqlstate().to_string(), |bound| bound.text)
    }

    #[test]
    fn only_code_has_placeholders() {
        for hidden in
            [r"'\' '$1''$1' E'\'$1'", "$$ $1 $$ $a$ $$ $1 $a$ a$1", "/* /* */ $1 */ \"$1\" -- $1\r", "a ? b[1:c]"]
        {
            assert_eq!(bind(Syntax::Postgres, &format!("{hidden} $2 $1"), 2, &[]), format!("{hidden} <1> <0>"));
        }
        for hidden in [r#"'\'$1' "\"$1" `$1\`"#, "# $1\n -- $1\n 1--", "/* /* $1 */", "a$1 $1a /*!40000"] {
            assert_eq!(bind(MYSQL, &format!("{hidden}($2,$1,$2)"), 2, &[]), format!("{hidden}(<1>,<0>,<1>)"));
        }
        assert_eq!(bind(Syntax::Mysql { backslash_escapes: false }, r"'\' $1", 1, &[]), r"'\' <0>");
    }

    #[test]
    fn each_style_takes_its_values() {
        assert_eq!(bind(MYSQL, "? ?", 2, &[]), "<0> <1>");
        assert_eq!(bind(Syntax::Postgres, ":b::int :a :b", 2, &[]), "<0>::int <1> <0>");
        assert_eq!(bind(Syntax::Postgres, ":b :a", 2, &["a", "b"]), "<1> <0>");
        assert_eq!(bind(Syntax::Postgres, "a ? b", 0, &[]), "a ? b");
        for (sql, count, names) in
            [("$1", 0, &[][..]), ("$0", 1, &[]), ("$1", 2, &[]), ("? ?", 1, &[]), (":b", 1, &["a"])]
        {
            assert_eq!(bind(MYSQL, sql, count, names), "42P02", "{sql}");
        }
    }

    #[test]
    fn administration_is_seen_through_wrappers() {
        for text in
            ["xa commit 'x'", "SET @@global.x = 1", "/*!SET GLOBAL x = 1*/", "SET STATEMENT a = 1 FOR FLUSH LOGS"]
        {
            assert!(Sql::new(text, MYSQL).is_administrative(), "{text}");
        }
        for text in ["SELECT flush FROM backup", "SET x = 'GLOBAL'", "ALTER TABLE system ADD x INT", "XA RECOVER"] {
            assert!(!Sql::new(text, MYSQL).is_administrative(), "{text}");
        }
    }

    #[test]
    fn any_text_is_cut_between_characters() {
        let pieces =
            ["'", "\"", "`", "\\", "$", "$a$", "E", "é", "/*", "*/", "/*!", "/*M!", "--", " ", "\n", ":", "1", "#"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..random.usize(..8)).map(|_| random.choice(pieces).unwrap()).collect();
            for syntax in [Syntax::Postgres, MYSQL] {
                assert!(Sql::new(&text, syntax).tokens().all(|token| !token.is_empty()), "{text}");
            }
        }
    }
}
