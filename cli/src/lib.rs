//! The `unanim` command. It is a library only for the sake of the tests, and internal to unanim.

mod args;
mod backup;
mod bench;
mod demo;
mod doctor;
mod encoding;
mod etcd;
mod serve;
mod shell;
mod signals;
mod status;
mod telemetry;
mod text;
mod token;
mod tx;

use std::io::Write;
use std::process::ExitCode;

use clap::CommandFactory;

use crate::args::{Args, Command};
pub use crate::shell::{Dialect, Splitter};

/// Leaves room for the deepest statement that the parser's limits admit.
const STACK_BYTES: usize = 16 << 20;

/// Reads of the store beyond this many wait their turn.
const BLOCKING_THREADS_MAX: usize = 64;

/// Tokio looks at its sockets and timers after so many tasks, which also cuts short a burst of frames or a group of
/// records that is being gathered. Its default of 61 is less than the work that one read often brings.
const TASKS_BETWEEN_POLLS: u32 = 255;

pub fn main() -> ExitCode {
    // A broken invariant must end the process: recovery is tested, and running on with half-changed state is not.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));

    match run(Args::read().command) {
        Ok(code) => code,
        Err(error) => {
            text::complain(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    // These share their machine with the other servers, or with their own threads that wait for the disk. Fewer workers
    // hand less work to each other, and gather more of it into each write.
    if matches!(command, Command::Node(_) | Command::Coordinator(_) | Command::Bench(_))
        && std::env::var_os("TOKIO_WORKER_THREADS").is_none()
    {
        runtime.worker_threads(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)));
    }
    let runtime = runtime
        .enable_all()
        .event_interval(TASKS_BETWEEN_POLLS)
        .thread_stack_size(STACK_BYTES)
        .max_blocking_threads(BLOCKING_THREADS_MAX)
        .build()?;
    let result = runtime.block_on(async {
        let server = match &command {
            Command::Up(args) => Some(("unanim", &args.common)),
            Command::Node(args) => Some(("unanim-node", &args.common)),
            Command::Coordinator(args) => Some(("unanim-coordinator", &args.common)),
            _ => None,
        };
        let Some((service, args::Common { telemetry, .. })) = server else {
            telemetry::start_quietly();
            return dispatch(command).await;
        };
        let (exporter, format) = (telemetry::start(service, telemetry)?, telemetry.log_format);
        let result = dispatch(command).await;
        exporter.finish();
        match (result, format) {
            // Whatever reads the log expects nothing else.
            (Err(error), args::LogFormat::Json) => {
                tracing::error!("{error:#}");
                Ok(ExitCode::FAILURE)
            }
            (result, _) => result,
        }
    });
    // All that has to be on disk is by now, so nothing is worth waiting for.
    runtime.shutdown_background();
    result
}

async fn dispatch(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Sql(args) => return shell::run(args).await,
        Command::Doctor(args) => return doctor::run(args).await,
        Command::Check(args) => return backup::check(&args),
        Command::Up(args) => serve::up(args).await?,
        Command::Node(args) => serve::node(args).await?,
        Command::Coordinator(args) => serve::coordinator(args).await?,
        Command::Status(args) => status::run(args).await?,
        Command::Tx(args) => tx::run(args).await?,
        Command::Backup(args) => backup::take(args).await?,
        Command::Restore(args) => backup::restore(args).await?,
        Command::Accept(args) => backup::accept(args).await?,
        Command::MarkRestored(args) => backup::mark_restored(args).await?,
        Command::MoveLog(args) => etcd::move_log(args).await?,
        Command::Log(args) => backup::log(&args)?,
        Command::Token(args) => token::run(&args)?,
        Command::Bench(args) => bench::run(args).await?,
        Command::Demo => demo::run().await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "unanim", &mut script);
            std::io::stdout().write_all(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
