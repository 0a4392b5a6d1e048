//! Real server processes in a scratch folder.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::{PATIENCE, Shell, binary, within};

/// An address that stays ours while its server is down. The port is below those that outgoing connections get, and on
/// Linux each test process has a loopback address to itself.
pub fn own_address() -> String {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    let [_, a, b, c] = std::process::id().to_be_bytes();
    let host = if cfg!(target_os = "linux") { Ipv4Addr::new(127, a + 1, b, c) } else { Ipv4Addr::LOCALHOST };
    loop {
        let address = format!("{host}:{}", NEXT_PORT.fetch_add(1, Ordering::Relaxed));
        // Binding it as a trial would let a process that another thread is starting hold the port for a moment.
        if TcpStream::connect(&address).is_err() {
            return address;
        }
    }
}

pub struct Bed {
    scratch: TempDir,
    /// What the servers run, if not this build.
    program: Option<PathBuf>,
}

/// A coordinator over the nodes `east` and `west`.
pub struct Cluster {
    pub coordinator: Server,
    pub east: Server,
    pub west: Server,
}

impl Default for Bed {
    fn default() -> Self {
        Self { scratch: tempfile::Builder::new().prefix("unanim-test-").tempdir().unwrap(), program: None }
    }
}

impl Bed {
    pub fn with_program(program: &Path) -> Self {
        Self { program: Some(program.to_owned()), ..Self::default() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A server that has not been started.
    pub fn server(&self, role: &str, name: &str, flags: &[&str]) -> Server {
        let (address, dir) = (own_address(), self.path(name));
        let program = self.program.as_deref().unwrap_or_else(|| binary());
        let command = [program.to_str().unwrap(), role, "--dir", dir.to_str().unwrap(), "--listen", &address];
        let command = command.iter().chain(flags).map(|&word| word.to_owned()).collect();
        Server { command, address, log: dir.with_extension("log"), dir, is_node: role == "node", child: None }
    }

    pub fn node(&self, name: &str, flags: &[&str]) -> Server {
        self.server("node", name, flags).started()
    }

    /// A coordinator that has not been started, over resources given by name and address.
    pub fn coordinator(&self, name: &str, resources: &[(&str, &str)], flags: &[&str]) -> Server {
        let mut server = self.server("coordinator", name, flags);
        server.command.extend(resources.iter().map(|(name, address)| format!("--resource={name}=unanim://{address}")));
        server
    }

    /// A coordinator that shares a decision log, and has not been started.
    pub fn member(&self, name: &str, log: &str, flags: &[&str]) -> Server {
        let mut server = self.server("coordinator", name, flags);
        server.command.splice(2..4, ["--decision-log".to_owned(), log.to_owned()]);
        server
    }

    pub fn cluster(&self, node_flags: &[&str], coordinator_flags: &[&str]) -> Cluster {
        let (east, west) = (self.node("east", node_flags), self.node("west", node_flags));
        let resources = [("east", &*east.address), ("west", &*west.address)];
        Cluster { coordinator: self.coordinator("coordinator", &resources, coordinator_flags).started(), east, west }
    }

    /// Holds a port, as some other program might.
    pub fn occupy_port(&self) -> (TcpListener, String) {
        let address = own_address();
        (TcpListener::bind(&address).unwrap(), address)
    }
}

/// A server that can be killed and started again on the same port and folder. It is killed when dropped.
pub struct Server {
    pub command: Vec<String>,
    pub address: String,
    pub dir: PathBuf,
    log: PathBuf,
    is_node: bool,
    child: Option<Child>,
}

impl Server {
    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Returns once the port is open.
    pub fn start(&mut self) {
        self.spawn();
        within(PATIENCE, "the server to listen", || {
            assert!(self.child().try_wait().unwrap().is_none(), "the server did not start: {}", self.log());
            TcpStream::connect(&self.address).ok()
        });
    }

    /// Expects it to exit with status 1, and returns what it said.
    pub fn refusal(&mut self) -> String {
        fs::write(&self.log, "").unwrap();
        self.spawn();
        assert_eq!(self.wait().code(), Some(1), "{}", self.log());
        self.log()
    }

    fn spawn(&mut self) {
        assert!(self.child.is_none(), "it is running already");
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let mut command = Command::new(&self.command[0]);
        self.child = Some(command.args(&self.command[1..]).stdin(Stdio::null()).stderr(log).spawn().unwrap());
    }

    fn child(&mut self) -> &mut Child {
        self.child.as_mut().expect("the server is running")
    }

    /// A line of the kernel's report on the process, such as `VmRSS`, in MB. Linux only.
    pub fn memory(&mut self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child().id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
    }

    /// The size of the log's segments, in MB.
    pub fn log_size(&self) -> f64 {
        let segments = fs::read_dir(self.dir.join("wal")).unwrap().filter_map(|entry| entry.ok()?.metadata().ok());
        segments.map(|segment| segment.len()).sum::<u64>() as f64 / 1e6
    }

    pub fn signal(&mut self, signal: Signal) {
        kill_process(Pid::from_child(self.child()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = within(PATIENCE, "the server to exit", || self.child().try_wait().unwrap());
        self.child = None;
        status
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The start of a `unanim sql` command for this server.
    pub fn sql(&self) -> Command {
        let mut command = Command::new(binary());
        command.args(["sql", if self.is_node { "--node" } else { "--addr" }, &self.address]);
        command
    }

    pub fn shell(&self) -> Shell {
        Shell::start(self.sql())
    }

    /// `unanim status --json`.
    pub fn status(&self) -> serde_json::Value {
        self.ask(&["status"]).unwrap()
    }

    /// Runs a command on this server with `--json`. If it fails, returns what it said.
    pub fn ask(&self, command: &[&str]) -> Result<serde_json::Value, String> {
        let place = ["--json", if self.is_node { "--node" } else { "--addr" }, &self.address];
        let output = Command::new(binary()).args(command).args(place).output().unwrap();
        if output.status.success() {
            Ok(serde_json::from_slice(&output.stdout).unwrap())
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into_owned())
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- {} ---\n{log}", self.log.display());
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
