//! `unanim sql`: reads statements, runs each as soon as it is complete, and prints its reply.

mod global;
mod print;
mod session;
mod split;

use std::future::pending;
use std::io::{self, IsTerminal, Read, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use unanim_client::{Committed, Error};

use self::global::GlobalShell;
pub use self::print::Printer;
pub use self::session::SessionShell;
pub use self::split::Splitter;
use crate::args::Sql;
use crate::text::complain;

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
    async fn connect(args: &Sql) -> Result<Self, Error> {
        match &args.node {
            Some(address) => SessionShell::connect(address).await.map(Self::Node),
            None => GlobalShell::connect(&args.addr).await.map(Box::new).map(Self::Coordinator),
        }
    }

    async fn run(
        &mut self,
        statement: Result<String, Error>,
        printer: &mut Printer,
        cancel: impl Future<Output = ()>,
    ) -> Reply {
        match self {
            Self::Coordinator(shell) => shell.run(statement, printer, cancel).await,
            Self::Node(shell) => {
                async { shell.execute(&statement?, printer, cancel).await }.await.unwrap_or_else(Reply::from)
            }
        }
    }

    fn is_for_mysql(&self, start: &[u8]) -> bool {
        matches!(self, Self::Coordinator(shell) if shell.is_for_mysql(start))
    }

    fn in_transaction(&self) -> bool {
        match self {
            Self::Coordinator(shell) => shell.in_transaction(),
            Self::Node(shell) => shell.in_transaction(),
        }
    }
}

struct Shell {
    target: Target,
    json: bool,
    /// Whether a person is typing.
    interactive: bool,
    stops_at_error: bool,
    interrupts: Signal,
}

pub async fn run(args: Sql) -> Result<ExitCode> {
    let is_script = args.command.is_some() || args.file.is_some();
    let interactive = !is_script && io::stdin().is_terminal();
    let input: Box<dyn Read + Send> = match (&args.command, &args.file) {
        (Some(sql), _) => Box::new(io::Cursor::new(sql.clone())),
        (_, Some(path)) => {
            Box::new(std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?)
        }
        _ => Box::new(io::stdin()),
    };
    let target = match Target::connect(&args).await {
        Ok(target) => target,
        Err(error) if args.json => return Ok(Printer::new(true).finish(&error.into()).map(|()| ExitCode::FAILURE)?),
        Err(error) => return Err(error.into()),
    };
    let stops_at_error = is_script || !(interactive || args.json);
    let mut shell =
        Shell { target, json: args.json, interactive, stops_at_error, interrupts: signal(SignalKind::interrupt())? };

    let finished = shell.run_all(read_in_background(input)).await;
    if shell.target.in_transaction() {
        shell.target.run(Ok("ROLLBACK".to_owned()), &mut Printer::default(), pending()).await;
        complain("the open transaction was rolled back");
    }
    Ok(if finished? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Shell {
    /// Returns whether it got to the end of the input.
    async fn run_all(&mut self, mut chunks: mpsc::Receiver<io::Result<Vec<u8>>>) -> Result<bool> {
        let mut splitter = Splitter::default();
        loop {
            self.prompt(splitter.is_started());
            let chunk = tokio::select! {
                chunk = chunks.recv() => chunk.transpose().context("cannot read the statements")?,
                _ = self.interrupts.recv() => {
                    if !self.interactive {
                        return Ok(false);
                    }
                    splitter = Splitter::default();
                    complain("");
                    continue;
                }
            };
            let Some(chunk) = chunk else { break };
            for byte in chunk {
                if let Some(statement) = splitter.push(byte, |start| self.target.is_for_mysql(start))
                    && !self.run_one(statement).await?
                {
                    return Ok(false);
                }
            }
        }
        match splitter.finish() {
            Some(statement) => Ok(self.run_one(statement).await?),
            None => Ok(true),
        }
    }

    /// Returns whether to go on. SIGINT cancels the statement.
    async fn run_one(&mut self, statement: Result<String, Error>) -> io::Result<bool> {
        let mut interrupted = false;
        let cancel = async { interrupted = self.interrupts.recv().await.is_some() };
        let mut printer = Printer::new(self.json);
        let reply = self.target.run(statement, &mut printer, cancel).await;
        printer.finish(&reply)?;
        Ok(!(self.stops_at_error && (interrupted || matches!(reply, Reply::Failed { .. }))))
    }

    fn prompt(&self, continues: bool) {
        if self.interactive {
            let state = if self.target.in_transaction() { "*" } else { "" };
            let _ = write!(io::stderr(), "{}{state}> ", if continues { "   ..." } else { "unanim" });
        }
    }
}

fn read_in_background(mut input: Box<dyn Read + Send>) -> mpsc::Receiver<io::Result<Vec<u8>>> {
    let (sender, chunks) = mpsc::channel(1);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let chunk = match input.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|length| buffer[..length].to_vec()),
            };
            if sender.blocking_send(chunk).is_err() {
                return;
            }
        }
    });
    chunks
}
