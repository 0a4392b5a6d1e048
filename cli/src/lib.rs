//! The `unanim` command. It is a library only for the sake of the tests, and internal to unanim.

mod args;
mod bench;
mod demo;
mod doctor;
mod serve;
mod shell;
mod signals;
mod status;
mod text;
mod tx;

use std::io::IsTerminal;
use std::process::ExitCode;

use tracing_subscriber::EnvFilter;

use crate::args::{Args, Command};
pub use crate::shell::Splitter;

/// Leaves room for the deepest statement that the parser's limits admit.
const STACK_BYTES: usize = 16 << 20;

/// Reads of the store beyond this many wait their turn.
const BLOCKING_THREADS_MAX: usize = 64;

pub fn main() -> ExitCode {
    // A broken invariant must end the process: recovery is tested, and running on with half-changed state is not.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));

    let args = Args::read();
    let filter = EnvFilter::try_from_env("UNANIM_LOG").unwrap_or_else(|_| EnvFilter::new("info,sled=error"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logs.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();

    match run(args.command) {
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
    let runtime =
        runtime.enable_all().thread_stack_size(STACK_BYTES).max_blocking_threads(BLOCKING_THREADS_MAX).build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Sql(args) => return shell::run(args).await,
            Command::Doctor(args) => return doctor::run(args).await,
            Command::Up(args) => serve::up(args).await?,
            Command::Node(args) => serve::node(args).await?,
            Command::Coordinator(args) => serve::coordinator(args).await?,
            Command::Status(args) => status::run(args).await?,
            Command::Tx(args) => tx::run(args).await?,
            Command::MarkRestored(args) => serve::mark_restored(args).await?,
            Command::Bench(args) => bench::run(args).await?,
            Command::Demo => demo::run().await?,
        }
        Ok(ExitCode::SUCCESS)
    });
    // All that has to be on disk is by now, so nothing is worth waiting for.
    runtime.shutdown_background();
    result
}
