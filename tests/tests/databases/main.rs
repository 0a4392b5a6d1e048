//! The `unanim` binary over real PostgreSQL and MariaDB servers.

mod branches;
mod crashes;
mod deadlocks;
mod doctor;
mod enlist;
mod faults;
mod manual;
mod mariadb;
mod postgres;
mod recovery;
mod sessions;
mod values;

use std::time::Duration;

use serde_json::Value;
use unanim_client::Client;
use unanim_tests::{Bed, Database, Kind, PATIENCE, Server, Shell, Wire, runtime, within};

/// Makes a test for each of the two servers out of each of these functions.
#[macro_export]
macro_rules! on_each_server {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            #[ignore = "needs PostgreSQL"]
            fn postgres() {
                super::$name(unanim_tests::Kind::Postgres);
            }

            #[test]
            #[ignore = "needs MariaDB"]
            fn mariadb() {
                super::$name(unanim_tests::Kind::Mariadb);
            }
        }
    )*};
}

const ACCOUNTS: [&str; 2] = [
    "CREATE TABLE acct (id INT PRIMARY KEY, bal BIGINT NOT NULL CHECK (bal >= 0))",
    "INSERT INTO acct VALUES (1, 100), (2, 100), (3, 100)",
];

/// A coordinator over a database `db`, which it reaches through a wire, and a node `node1`. Each has the accounts 1, 2
/// and 3, which hold 100.
struct Bank {
    coordinator: Server,
    wire: Wire,
    db: Database,
    _bed: Bed,
}

impl Bank {
    fn open(kind: Kind) -> Self {
        Self::over(Database::start(kind, &[]), "", &[])
    }

    /// `query` is added to the URL.
    fn over(db: Database, query: &str, flags: &[&str]) -> Self {
        let (bed, wire) = (Bed::default(), Wire::to(&db.address));
        let resource = format!("--resource=db={}{query}", db.url_via(&wire.address));
        let coordinator = bed.server("up", "up", &[&["--nodes=1", &resource], flags].concat()).started();
        let mut shell = coordinator.shell();
        for sql in ACCOUNTS {
            shell.run(&format!("@db {sql}"));
            shell.run(&format!("@node1 {sql}"));
        }
        Self { coordinator, wire, db, _bed: bed }
    }

    fn shell(&self) -> Shell {
        self.coordinator.shell()
    }

    fn client(&self) -> Client {
        runtime().block_on(Client::connect(&self.coordinator.address)).unwrap()
    }

    /// A shell in a transaction that has run these statements, and the transaction's id.
    fn begin(&self, statements: &[&str]) -> (Shell, String) {
        let mut shell = self.shell();
        let id = shell.run("BEGIN")["transaction"].as_str().unwrap().to_owned();
        statements.iter().for_each(|statement| drop(shell.run(statement)));
        (shell, id)
    }

    /// Begins to move 10 from an account on the node to the same one in the database.
    fn transfer(&self, account: u8) -> (Shell, String) {
        self.begin(&[&add("node1", account, -10), &add("db", account, 10)])
    }

    /// Those of the first account in the database and on the node.
    fn balances(&self) -> (i64, i64) {
        let on_node = self.shell().rows("@node1 SELECT bal FROM acct WHERE id = 1")[0][0].as_i64().unwrap();
        (self.db.run("SELECT bal FROM acct WHERE id = 1").parse().unwrap(), on_node)
    }

    fn outcome(&self, id: &str) -> Value {
        self.coordinator.ask(&["tx", "outcome", id]).unwrap()["outcome"].take()
    }

    /// Waits until nothing is prepared, pending or locked.
    fn settle(&self) {
        eventually("everything to be finished", || {
            let status = self.coordinator.status();
            let is_free = || self.db.direct().ask("SELECT * FROM acct FOR UPDATE NOWAIT").is_ok();
            status["committing"] == 0 && status["in_doubt"] == 0 && self.db.prepared().is_empty() && is_free()
        });
    }

    fn await_lock_waits(&self, count: usize) {
        await_lock_waits(&self.db, count);
    }
}

fn add(resource: &str, account: u8, amount: i64) -> String {
    format!("@{resource} UPDATE acct SET bal = bal + {amount} WHERE id = {account}")
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    within(PATIENCE, what, || {
        let holds = holds();
        std::thread::sleep(Duration::from_millis(if holds { 0 } else { 25 }));
        holds.then_some(())
    });
}

fn await_lock_waits(db: &Database, count: usize) {
    let sql = match db.kind {
        Kind::Postgres => "SELECT count(*) FROM pg_locks WHERE NOT granted",
        // Unlike the views, this is no cache.
        Kind::Mariadb => "SHOW GLOBAL STATUS LIKE 'Innodb_row_lock_current_waits'",
    };
    eventually("the waits for locks", || db.run(sql).rsplit('|').next() == Some(&count.to_string()));
}

/// The one for this kind of server.
fn pick<T>(kind: Kind, postgres: T, mariadb: T) -> T {
    if kind == Kind::Postgres { postgres } else { mariadb }
}

/// The one for the server that stands for [`Kind::Mariadb`].
fn flavour<T>(mariadb: T, mysql: T) -> T {
    if unanim_tests::is_mysql() { mysql } else { mariadb }
}

/// What only the request that prepares a branch says, and the one that then commits it.
fn phases(kind: Kind) -> (&'static str, &'static str) {
    pick(kind, ("PREPARE TRANSACTION", "COMMIT PREPARED"), ("XA PREPARE", "XA COMMIT"))
}

/// Whether all that is left in our table is its identity and the coordinator's one stamp.
fn has_no_receipts(db: &Database) -> bool {
    let keys = db.run("SELECT branch FROM unanim_receipts ORDER BY branch");
    keys.lines().map(|key| key.split(':').next().unwrap()).eq(["identity", "stamp"])
}
