//! A real PostgreSQL server in a scratch folder.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::bed::own_address;
use crate::{PATIENCE, within};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

/// It orders text by its bytes and keeps time in UTC, as a node does. It is stopped when dropped.
pub struct Postgres {
    pub url: String,
    child: Child,
    _scratch: TempDir,
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

impl Postgres {
    pub fn start() -> Self {
        let scratch = tempfile::Builder::new().prefix("unanim-postgres-").tempdir().unwrap();
        let (data, log, is_root) = (scratch.path().join("data"), scratch.path().join("log"), geteuid().is_root());
        if is_root {
            std::os::unix::fs::chown(scratch.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let command = |name| {
            let mut command = Command::new(program(name));
            command.arg("-D").arg(&data).current_dir(scratch.path()).stdin(Stdio::null());
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };
        let made = command("initdb")
            .args(["-U", "test", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"])
            .output()
            .unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));

        let address = own_address();
        let (host, port) = address.split_once(':').unwrap();
        let mut server = command("postgres");
        server.args([
            "-h",
            host,
            "-p",
            port,
            "-k",
            "",
            "-c",
            "timezone=UTC",
            "-c",
            "jit=off",
            "-c",
            "synchronous_commit=off",
        ]);
        let child = server.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let postgres = Self { url: format!("postgres://test@{address}/postgres"), child, _scratch: scratch };
        within(PATIENCE, "PostgreSQL to start", || {
            fs::read_to_string(&log).ok().filter(|log| log.contains("ready to accept"))
        });
        postgres
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this ends its other processes too.
        let _ = kill_process(Pid::from_child(&self.child), Signal::QUIT);
        let _ = self.child.wait();
    }
}
