//! The same transfers without unanim, and the disk alone.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use unanim_tests::Database;

use crate::common::median;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers");
const JARS: [&str; 5] = ["btm", "postgresql", "geronimo-jta-1.2-spec", "slf4j-api", "slf4j-nop"];

pub fn postgres_with_accounts() -> Database {
    let database = Database::postgres_for_benchmarks();
    database.run(include_str!("../../peers/accounts.sql"));
    database
}

/// Local transactions a second.
pub fn pgbench(database: &Database, script: &str, clients: u32, seconds: u32) -> f64 {
    let output = Command::new("pgbench")
        .args(["--no-vacuum", "--protocol=prepared", &format!("--file={FOLDER}/{script}.sql")])
        .args([format!("--client={clients}"), format!("--time={seconds}"), database.url()])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report = String::from_utf8(output.stdout).unwrap();
    report.split_once("tps = ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok()).expect(&report)
}

pub struct Bitronix(Child);

impl Bitronix {
    /// It keeps its log in `folder`.
    pub fn start(databases: &[Database; 2], folder: &Path) -> Self {
        let mut java = Command::new("java");
        java.args(["-cp", &JARS.map(|jar| format!("/usr/share/java/{jar}.jar")).join(":")]);
        java.arg(format!("{FOLDER}/Bitronix.java"));
        java.args(
            databases.iter().map(|it| format!("jdbc:postgresql://{}/postgres?user=test&sslmode=disable", it.address)),
        );
        Self(java.current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Transfers a second.
    pub fn run(&mut self, clients: u32, seconds: u32) -> f64 {
        writeln!(self.0.stdin.as_mut().unwrap(), "{clients} {seconds}").unwrap();
        let answer = BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next();
        answer.expect("Bitronix has failed").unwrap().parse().unwrap()
    }
}

impl Drop for Bitronix {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The median time of a small write and its sync, in a file that need not grow.
pub fn sync_ms(path: &Path) -> f64 {
    const RECORD: [u8; 200] = [1; 200];
    const COUNT: usize = 1_000;
    let file = File::create(path).unwrap();
    file.write_all_at(&RECORD.repeat(COUNT), 0).and_then(|()| file.sync_all()).unwrap();
    median((0..COUNT).map(|index| {
        let began = Instant::now();
        file.write_all_at(&RECORD, (index * RECORD.len()) as u64).and_then(|()| file.sync_data()).unwrap();
        began.elapsed().as_secs_f64() * 1e3
    }))
}
