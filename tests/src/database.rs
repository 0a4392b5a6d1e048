//! A real PostgreSQL or MariaDB server in a scratch folder.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::bed::own_address;
use crate::{Direct, PATIENCE, within};

/// Neither server likes to run as root.
const NOBODY: u32 = 65_534;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Postgres,
    Mariadb,
}

/// It keeps time in UTC, and its durability settings are the defaults. It is stopped when dropped.
pub struct Database {
    pub kind: Kind,
    pub address: String,
    /// As `NAME=VALUE`, for the next start.
    pub settings: Vec<String>,
    child: Option<Child>,
    scratch: TempDir,
}

/// The folders and files of a new data folder, parents first. Making one takes seconds, so it is done once.
type Template = Vec<(PathBuf, Option<Vec<u8>>)>;

const MARIADB: [&str; 8] = [
    "--no-defaults",
    "--loose-innodb-log-file-size=8M",
    "--innodb-buffer-pool-size=32M",
    "--skip-name-resolve",
    "--character-set-server=utf8mb4",
    // For MySQL. With a certificate the traffic would be encrypted, and a wire could not read it.
    "--loose-auto-generate-certs=OFF",
    "--loose-mysqlx=OFF",
    "--log-bin-trust-function-creators",
];

/// Whether MySQL takes MariaDB's place, which it does if `MYSQLD` names its server.
pub fn is_mysql() -> bool {
    std::env::var_os("MYSQLD").is_some()
}

/// Debian keeps the servers' programs off an ordinary path.
fn program(name: &str) -> PathBuf {
    if let Some(mysqld) = std::env::var_os("MYSQLD").filter(|_| name == "mariadbd") {
        return mysqld.into();
    }
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let places = versions.map(|version| version.path().join("bin")).chain(["/usr/sbin".into()]);
    places.map(|place| place.join(name)).filter(|path| path.exists()).max().unwrap_or(name.into())
}

fn hand_over(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn scratch() -> TempDir {
    let scratch = tempfile::Builder::new().prefix("unanim-database-").tempdir().unwrap();
    hand_over(scratch.path(), 0o700);
    scratch
}

fn command(name: &str, scratch: &TempDir) -> Command {
    let mut command = Command::new(program(name));
    command.current_dir(scratch.path()).env("TZ", "UTC").env("TMPDIR", scratch.path()).stdin(Stdio::null());
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn template(kind: Kind, wal_segment_mb: u32) -> Template {
    let scratch = scratch();
    let data = scratch.path().join("data");
    let first_statements = scratch.path().join("first.sql");
    let root = "CREATE USER root@'%';\nGRANT ALL ON *.* TO root@'%' WITH GRANT OPTION;";
    fs::write(&first_statements, format!("CREATE DATABASE bank CHARACTER SET utf8mb4;\n{root}\n")).unwrap();
    let made = match kind {
        Kind::Postgres => command("initdb", &scratch)
            .args(["-U", "test", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync", "data"])
            .arg(format!("--wal-segsize={wal_segment_mb}"))
            .output(),
        Kind::Mariadb if is_mysql() => command("mariadbd", &scratch)
            .args(MARIADB)
            .args(["--initialize-insecure", &format!("--datadir={}", data.display())])
            .arg(format!("--init-file={}", first_statements.display()))
            .output(),
        Kind::Mariadb => command("mariadb-install-db", &scratch)
            .args(MARIADB)
            .args(["--auth-root-authentication-method=normal", "--skip-test-db"])
            .arg(format!("--datadir={}", data.display()))
            .output(),
    };
    let made = made.unwrap();
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&[made.stdout, made.stderr].concat()));
    match kind {
        Kind::Postgres => {
            fs::write(data.join("pg_hba.conf"), "host all test all trust\nhost all all all scram-sha-256")
        }
        Kind::Mariadb => fs::create_dir_all(data.join("bank")),
    }
    .unwrap();
    let (mut template, mut unread) = (Vec::new(), vec![data]);
    while let Some(path) = unread.pop() {
        unread.extend(fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path()));
        template.push((path.strip_prefix(scratch.path()).unwrap().to_owned(), fs::read(&path).ok()));
    }
    template
}

impl Database {
    pub fn start(kind: Kind, settings: &[&str]) -> Self {
        let mut database = Self::stopped(kind, settings);
        database.resume();
        database
    }

    pub fn stopped(kind: Kind, settings: &[&str]) -> Self {
        let settings = settings.iter().map(|&it| it.to_owned()).collect();
        let database = Self { kind, address: own_address(), settings, child: None, scratch: scratch() };
        database.wipe();
        database
    }

    /// Gives a stopped server a new data folder.
    pub fn wipe(&self) {
        static POSTGRES: LazyLock<Template> = LazyLock::new(|| template(Kind::Postgres, 1));
        static MARIADB: LazyLock<Template> = LazyLock::new(|| template(Kind::Mariadb, 0));
        self.fill(if self.kind == Kind::Postgres { &POSTGRES } else { &MARIADB });
    }

    /// With log segments of the usual size. Those of the tests are quicker to copy, but slow the server down.
    pub fn postgres_for_benchmarks() -> Self {
        let mut database = Self::stopped(Kind::Postgres, &["max_connections=200"]);
        database.fill(&template(Kind::Postgres, 16));
        database.resume();
        database
    }

    fn fill(&self, template: &Template) {
        let _ = fs::remove_dir_all(self.scratch.path().join("data"));
        for (path, bytes) in template {
            let path = self.scratch.path().join(path);
            bytes.as_ref().map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
            hand_over(&path, 0o700);
        }
    }

    /// A file that only the server may read.
    pub fn add_file(&self, name: &str, bytes: &[u8]) -> String {
        let path = self.scratch.path().join(name);
        fs::write(&path, bytes).unwrap();
        hand_over(&path, 0o600);
        path.display().to_string()
    }

    /// Starts a stopped server, and returns once it takes connections.
    pub fn resume(&mut self) {
        let (host, port) = self.address.split_once(':').unwrap();
        let mut server = command(if self.kind == Kind::Postgres { "postgres" } else { "mariadbd" }, &self.scratch);
        match self.kind {
            Kind::Postgres => server
                .args(["-D", "data", "-h", host, "-p", port, "-k", "", "--timezone=UTC", "--jit=off"])
                // Syncing each of the copied files after a crash would take seconds.
                .args(["--max_prepared_transactions=100", "--recovery_init_sync_method=syncfs"]),
            Kind::Mariadb => server.args(MARIADB).args([
                format!("--datadir={}", self.scratch.path().join("data").display()),
                format!("--socket={}", self.scratch.path().join("socket").display()),
                format!("--bind-address={host}"),
                format!("--port={port}"),
            ]),
        };
        server.args(self.settings.iter().map(|setting| format!("--{setting}")));
        self.child = Some(server.stderr(File::create(self.scratch.path().join("log")).unwrap()).spawn().unwrap());
        within(PATIENCE, "the database to start", || {
            assert!(self.child.as_mut().unwrap().try_wait().unwrap().is_none(), "it did not start: {}", self.log());
            ["ready to accept", "ready for connections"].iter().any(|it| self.log().contains(it)).then_some(())
        });
    }

    /// Ends all of its processes with SIGKILL. Linux only.
    pub fn crash(&mut self) {
        let mut child = self.child.take().expect("it is running");
        let state = |pid: Pid| fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_pid())).unwrap_or_default();
        // While it is stopped, it can neither start nor reap a process.
        kill_process(Pid::from_child(&child), Signal::STOP).unwrap();
        within(PATIENCE, "the database to stop", || state(Pid::from_child(&child)).contains(") T ").then_some(()));
        let pids = fs::read_dir("/proc").unwrap().flatten();
        let pids = pids.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
        let parent = |pid| state(pid).rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(1)?.parse().ok());
        let children: Vec<_> = pids.filter(|&pid| parent(pid) == Some(child.id())).collect();
        children.iter().for_each(|&pid| kill_process(pid, Signal::KILL).unwrap());
        within(PATIENCE, "its processes to end", || {
            children.iter().all(|&pid| state(pid).contains(") Z ")).then_some(())
        });
        child.kill().unwrap();
        child.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.crash();
        self.resume();
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch.path().join("log")).unwrap_or_default()).into_owned()
    }

    /// As the superuser, which has no password.
    pub fn url(&self) -> String {
        self.url_via(&self.address)
    }

    pub fn url_via(&self, address: &str) -> String {
        self.url_as(if self.kind == Kind::Postgres { "test" } else { "root" }).replace(&self.address, address)
    }

    /// `login` is a user, perhaps with a password.
    pub fn url_as(&self, login: &str) -> String {
        match self.kind {
            Kind::Postgres => format!("postgres://{login}@{}/postgres", self.address),
            Kind::Mariadb => format!("mysql://{login}@{}/bank", self.address),
        }
    }

    /// A session that bypasses the coordinator.
    pub fn direct(&self) -> Direct {
        Direct::to(&self.url())
    }

    /// Runs statements on a new session, and returns their rows.
    #[track_caller]
    pub fn run(&self, sql: &str) -> String {
        self.direct().run(sql)
    }

    /// The prepared branches, as the statements that finish them spell them.
    pub fn prepared(&self) -> Vec<String> {
        if self.kind == Kind::Postgres {
            return self.run("SELECT quote_literal(gid) FROM pg_prepared_xacts").lines().map(str::to_owned).collect();
        }
        let spell = |row: &str| {
            let [format, length, _, data] = row.splitn(4, '|').collect::<Vec<_>>()[..] else { panic!("{row}") };
            let (gtrid, bqual) = data.split_at_checked(length.parse().unwrap()).unwrap_or((data, ""));
            format!("'{gtrid}','{bqual}',{format}")
        };
        self.run("XA RECOVER").lines().map(spell).collect()
    }

    /// Finishes a prepared branch by hand. `verb` is COMMIT or ROLLBACK.
    pub fn force(&self, verb: &str, branch: &str) {
        if self.kind == Kind::Postgres {
            self.run(&format!("{verb} PREPARED {branch}"));
            return;
        }
        within(PATIENCE, "the branch to be detached", || {
            let status = self.run("SHOW ENGINE INNODB STATUS");
            let mut prepared = status.split("---TRANSACTION").filter(|it| it.contains("(PREPARED)"));
            prepared.all(|it| !it.contains("thread id")).then_some(())
        });
        self.run(&format!("XA {verb} {branch}"));
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            // Unlike a kill, this ends PostgreSQL's other processes too.
            let _ = kill_process(
                Pid::from_child(&child),
                if self.kind == Kind::Postgres { Signal::QUIT } else { Signal::KILL },
            );
            let _ = child.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            eprintln!("--- {:?} ---", self.kind);
            log.lines().skip(log.lines().count().saturating_sub(12)).for_each(|line| eprintln!("{line:.300}"));
        }
    }
}
