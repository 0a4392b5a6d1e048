//! Reads what a person types, with history, completion, and editing across the lines of a statement.

use std::path::PathBuf;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Behavior, CompletionType, Config, Context, Helper};

use super::Splitter;
use super::global::Resources;
use crate::text::complain;

const KEYWORDS: &str = "ALTER ANALYZE BEGIN COMMIT COMMITTED CREATE DELETE DISTINCT DROP EXPLAIN FROM GROUP HAVING INDEX \
    INSERT INTO ISOLATION JOIN LEVEL LIMIT LOCKS ORDER PRIMARY RECOVER RELEASE REPEATABLE RETURNING ROLLBACK SAVEPOINT \
    SELECT SERIALIZABLE SHOW SNAPSHOT TABLE TRANSACTIONS UPDATE USE VALUES VARIABLES WHERE";

pub struct Editor {
    lines: rustyline::Editor<Assistant, FileHistory>,
    history: Option<PathBuf>,
}

struct Assistant(Resources);

/// A line for the shell itself, which needs no semicolon.
pub fn as_command(text: &str) -> Option<&str> {
    let word = text.trim().trim_end_matches(';');
    word.strip_prefix('\\').or(["exit", "quit", "help"].into_iter().find(|it| it.eq_ignore_ascii_case(word)))
}

impl Editor {
    pub fn new() -> rustyline::Result<Self> {
        let config = Config::builder().max_history_size(1_000)?.history_ignore_space(true);
        let config = config.behavior(Behavior::PreferTerm).completion_type(CompletionType::List).build();
        let in_home = || {
            Some(std::env::home_dir()?.join(".unanim_history")).filter(|it| it.parent().is_some_and(|home| home != "/"))
        };
        let history = std::env::var_os("UNANIM_HISTORY").map(PathBuf::from).or_else(in_home).filter(|path| path != "");
        let mut lines = rustyline::Editor::with_config(config)?;
        // There is none the first time.
        history.iter().for_each(|path| drop(lines.load_history(path)));
        Ok(Self { lines, history })
    }

    /// Whole statements, or a command. It is empty after Ctrl-C, and `None` at the end.
    pub fn read(&mut self, prompt: &str, resources: Resources) -> rustyline::Result<Option<String>> {
        self.lines.set_helper(Some(Assistant(resources)));
        let text = match self.lines.readline(prompt) {
            Err(ReadlineError::Eof) => return Ok(None),
            Err(ReadlineError::Interrupted) => return Ok(Some(String::new())),
            other => other?,
        };
        let may_be_secret = ["PASSWORD", "IDENTIFIED"].iter().any(|word| text.to_ascii_uppercase().contains(word));
        if !may_be_secret
            && self.lines.add_history_entry(&text)?
            && let Some(Err(error)) = self.history.as_ref().map(|path| self.lines.append_history(path))
        {
            complain(format_args!("the history is not saved: {error}"));
            self.history = None;
        }
        Ok(Some(text))
    }
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let (text, mut splitter) = (context.input(), Splitter::default());
        text.bytes().chain(*b"\n").for_each(|byte| drop(splitter.push(byte, |start| self.0.dialect_of(start))));
        let is_whole = !splitter.is_started() || as_command(text).is_some();
        Ok(if is_whole { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl Completer for Assistant {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &Context) -> rustyline::Result<(usize, Vec<String>)> {
        let before = line[..end].trim_end_matches(|it: char| it.is_ascii_alphanumeric() || "_-".contains(it));
        let word = &line[before.len()..end];
        let names_resource = before.ends_with('@') || before.trim_end().to_ascii_uppercase().ends_with("USE");
        let candidates: Vec<_> = match word.chars().all(|it| it.is_ascii_lowercase()) {
            _ if names_resource => self.0.names.clone(),
            true => KEYWORDS.split(' ').map(str::to_lowercase).collect(),
            false => KEYWORDS.split(' ').map(str::to_owned).collect(),
        };
        let fits = |it: &String| it.starts_with(word) && (names_resource || !word.is_empty());
        Ok((before.len(), candidates.into_iter().filter(fits).map(|it| it + " ").collect()))
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Highlighter for Assistant {}

impl Helper for Assistant {}
