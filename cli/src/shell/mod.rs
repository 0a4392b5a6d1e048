//! `unanim sql`: reads statements, runs each as soon as it is complete, and prints its reply.

mod editor;
mod global;
mod place;
mod print;
mod session;
mod split;

use std::fs::File;
use std::future::pending;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use futures_util::FutureExt;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::block_in_place;
use unanim_client::{Committed, Error, SqlState};

use self::editor::{Editor, as_command};
use self::global::{GlobalShell, Resources};
use self::print::Format;
pub use self::print::Printer;
pub use self::session::SessionShell;
pub use self::split::{Dialect, Splitter};
use crate::args::{Remote, Sql};
use crate::encoding::Chunks;
use crate::text::complain;

const HELP: [&str; 6] = [
    "A statement ends with a semicolon. Put @NAME before it to pick a resource, or say USE NAME.",
    "A block, or a statement that creates a routine or a trigger, ends with a slash on a line of its own.",
    "In the prompt, * is an open transaction and ! one that has failed. Ctrl-C cancels a statement.",
    "\\csv     rows as CSV, or as a table again",
    "\\timing  say how long each statement takes, or stop that",
    "\\q       leave, as Ctrl-D does",
];

type Input = Box<dyn Iterator<Item = io::Result<Vec<u8>>> + Send>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Idle,
    Open,
    /// The open transaction can only roll back.
    Failed,
}

/// What a statement comes to.
pub enum Reply {
    /// Its rows, if it has any, are with the [`Printer`].
    Ran {
        affected: Option<u64>,
    },
    Done,
    Begun {
        transaction: String,
    },
    Committed(Committed),
    RolledBack {
        transaction: String,
    },
    Failed {
        transaction: Option<String>,
        error: Error,
    },
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self::Failed { transaction: None, error }
    }
}

enum Target {
    Coordinator(Box<GlobalShell>),
    Node(SessionShell),
}

impl Target {
    async fn connect(remote: &Remote, is_node: bool) -> Result<Self, Error> {
        if is_node {
            SessionShell::connect(remote).await.map(Self::Node)
        } else {
            GlobalShell::connect(remote).await.map(Box::new).map(Self::Coordinator)
        }
    }

    async fn run(
        &mut self,
        statement: Result<String, Error>,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Reply {
        match self {
            // It is always on.
            _ if statement.as_ref().is_ok_and(|sql| split::turns_output_on(sql.as_bytes())) => Reply::Done,
            Self::Coordinator(shell) => shell.run(statement, printer, cancel).await,
            Self::Node(shell) => {
                async { shell.execute(&statement?, printer, cancel).await }.await.unwrap_or_else(Reply::from)
            }
        }
    }

    fn dialect_of(&self, start: &[u8]) -> Dialect {
        if let Self::Coordinator(shell) = self { shell.resources.dialect_of(start) } else { Dialect::Node }
    }

    fn resources(&self) -> Resources {
        if let Self::Coordinator(shell) = self { shell.resources.clone() } else { Resources::default() }
    }

    fn state(&self) -> State {
        match self {
            Self::Coordinator(shell) => shell.state(),
            Self::Node(shell) => shell.state(),
        }
    }
}

struct Shell {
    target: Target,
    format: Format,
    timing: bool,
    /// Whether errors say on which line of the input they are.
    numbers_lines: bool,
    stops_at_error: bool,
    interrupts: Signal,
}

pub async fn run(args: Sql) -> Result<ExitCode> {
    let format = if args.json {
        Format::Json
    } else if args.csv {
        Format::Csv
    } else {
        Format::Table
    };
    let open = |path: &Path| File::open(path).with_context(|| format!("cannot read {}", path.display()));
    let input: Option<Input> = match (&args.command, &args.file) {
        (Some(sql), _) => Some(Box::new([Ok(sql.clone().into())].into_iter())),
        (_, Some(path)) => Some(Box::new(Chunks::new(open(path)?))),
        _ if io::stdin().is_terminal() => None,
        _ => Some(Box::new(Chunks::new(io::stdin()))),
    };
    let remote = args.login.at(args.node.as_ref().unwrap_or(&args.addr))?;
    let target = match Target::connect(&remote, args.node.is_some()).await {
        Ok(target) => target,
        Err(error) if args.json => {
            return Ok(Printer::new(format).finish(&error.into(), None).map(|()| ExitCode::FAILURE)?);
        }
        Err(error) => return Err(error.into()),
    };
    if let Some(path) = args.file.as_deref().filter(|path| path.is_file() && !path.starts_with("/dev")) {
        check_encoding(open(path)?, &target).with_context(|| format!("nothing of {} has run", path.display()))?;
    }
    let stops_at_error = args.command.is_some() || args.file.is_some() || (input.is_some() && !args.json);
    let numbers_lines = input.is_some() && args.command.as_ref().is_none_or(|sql| sql.trim().contains('\n'));
    let interrupts = signal(SignalKind::interrupt())?;
    let mut shell = Shell { target, format, timing: args.timing, numbers_lines, stops_at_error, interrupts };

    let finished = match input {
        Some(input) => shell.run_script(input).await,
        None => shell.converse().await.map(|()| true),
    };
    if shell.target.state() != State::Idle {
        shell.target.run(Ok("ROLLBACK".to_owned()), &mut Printer::default(), pending()).await;
        complain("the open transaction was rolled back");
    }
    Ok(if finished? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// So that a file in another encoding does not run half way. Comments may be in any.
fn check_encoding(file: File, target: &Target) -> Result<()> {
    let mut splitter = Splitter::default();
    let check = |statement, line| match statement {
        Some(Err::<_, Error>(error)) if error.sqlstate() == SqlState::INVALID_ENCODING => bail!("line {line}: {error}"),
        _ => Ok(()),
    };
    for chunk in Chunks::new(file) {
        for byte in chunk? {
            check(splitter.push(byte, |start| target.dialect_of(start)), splitter.line())?;
        }
    }
    check(splitter.finish(), splitter.line())
}

impl Shell {
    /// Returns whether it got to the end of the input.
    async fn run_script(&mut self, input: Input) -> Result<bool> {
        let ((sender, mut chunks), mut splitter) = (mpsc::channel(1), Splitter::default());
        std::thread::spawn(move || input.into_iter().try_for_each(|chunk| sender.blocking_send(chunk)));
        loop {
            let chunk = tokio::select! {
                chunk = chunks.recv() => chunk.transpose().context("cannot read the statements")?,
                _ = self.interrupts.recv() => return Ok(false),
            };
            let Some(chunk) = chunk else { break };
            for byte in chunk {
                if let Some(statement) = splitter.push(byte, |start| self.target.dialect_of(start))
                    && !self.run_one(statement, splitter.line()).await?
                    && self.stops_at_error
                {
                    return Ok(false);
                }
            }
        }
        let Some(statement) = splitter.finish() else { return Ok(true) };
        Ok(self.run_one(statement, splitter.line()).await? || !self.stops_at_error)
    }

    async fn converse(&mut self) -> Result<()> {
        let mut editor = Editor::new()?;
        complain("Statements end with a semicolon. \\? gives help.");
        while let Some(text) = block_in_place(|| editor.read(&self.prompt(), self.target.resources()))? {
            match as_command(&text) {
                Some("q" | "quit" | "exit") => break,
                Some("timing") => {
                    self.timing = !self.timing;
                    complain(if self.timing { "timing is on" } else { "timing is off" });
                }
                Some("csv") => self.format = if self.format == Format::Csv { Format::Table } else { Format::Csv },
                Some(_) => HELP.into_iter().for_each(complain),
                None => self.run_typed(&text).await?,
            }
        }
        Ok(())
    }

    /// What was pasted together stops at its first error, as a script does.
    async fn run_typed(&mut self, text: &str) -> io::Result<()> {
        // One that came while nothing ran is not meant for these.
        let _ = self.interrupts.recv().now_or_never();
        let (mut splitter, mut has_failed) = (Splitter::default(), false);
        for byte in text.bytes().chain(*b"\n") {
            let Some(statement) = splitter.push(byte, |start| self.target.dialect_of(start)) else { continue };
            if has_failed {
                complain("the statements after it have not run");
                break;
            }
            has_failed = !self.run_one(statement, 1).await?;
        }
        Ok(())
    }

    /// Returns whether it succeeded, and was not interrupted. SIGINT cancels the statement.
    async fn run_one(&mut self, statement: Result<String, Error>, line: usize) -> io::Result<bool> {
        let (mut interrupted, began, text) = (false, Instant::now(), statement.clone().unwrap_or_default());
        let cancel = async { interrupted = self.interrupts.recv().await.is_some() };
        let mut printer = Printer::new(self.format);
        let reply = self.target.run(statement, &mut printer, cancel).await;
        printer.finish(&reply, self.timing.then(|| began.elapsed()))?;
        let Reply::Failed { error, .. } = &reply else { return Ok(!interrupted) };
        if self.format != Format::Json {
            place::point(error, &text, self.numbers_lines.then_some(line)).into_iter().for_each(complain);
        }
        Ok(false)
    }

    fn prompt(&self) -> String {
        let (name, state) = (self.target.resources().default, ["", "*", "!"][self.target.state() as usize]);
        match &self.target {
            Target::Node(_) => format!("node{state}> "),
            Target::Coordinator(_) if name.is_empty() => format!("unanim{state}> "),
            Target::Coordinator(_) => format!("unanim@{name}{state}> "),
        }
    }
}
