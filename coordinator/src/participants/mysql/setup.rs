//! The checks of `unanim doctor`, and our table.

use std::collections::BTreeMap;

use mysql_async::prelude::Queryable;
use unanim_proto::{SqlState, v1};

use super::{Thread, failure};
use crate::Result;
use crate::participants::database::names::{self, IDENTITY};
use crate::participants::database::{Control, Setup, Table, blocking, warning};

const MARIADB_TESTED: (u16, u16) = (10, 11);
const MYSQL_TESTED: (u16, u16) = (8, 4);

/// Before these, a disconnect rolls a prepared branch back, or a crash can leave the binary log in disagreement.
const MARIADB_MIN: (u16, u16, u16) = (10, 5, 2);
const MYSQL_MIN: (u16, u16, u16) = (8, 0, 30);

const SETTINGS: &str = "\
    SHOW GLOBAL VARIABLES WHERE Variable_name IN \
    ('innodb_flush_log_at_trx_commit', 'log_bin', 'sync_binlog', 'read_only', 'wsrep_on', 'time_zone', 'system_time_zone')";

const OTHER_ENGINES: &str = "\
    SELECT CONCAT(TABLE_NAME, ' (', ENGINE, ')') FROM information_schema.TABLES \
    WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE = 'BASE TABLE' AND ENGINE <> 'InnoDB' ORDER BY 1 LIMIT 5";

fn set(setting: &str) -> String {
    format!("run SET GLOBAL {setting}, and put that in the server's configuration")
}

/// An error is a hazard.
fn check_version(is_mariadb: bool, version: (u16, u16, u16)) -> std::result::Result<Option<v1::Finding>, v1::Finding> {
    let (major, minor, patch) = version;
    let (product, least, tested) =
        if is_mariadb { ("MariaDB", MARIADB_MIN, MARIADB_TESTED) } else { ("MySQL", MYSQL_MIN, MYSQL_TESTED) };
    if version < least {
        let problem = format!("{product} {major}.{minor}.{patch} can lose prepared branches");
        return Err(blocking("version", problem, format!("upgrade to {}.{}.{} or later", least.0, least.1, least.2)));
    }
    let problem = format!("unanim is tested with {product} {}.{}, and this is {major}.{minor}", tested.0, tested.1);
    let untested = warning("version", problem, "run unanim's tests against this version before you rely on it");
    Ok(Some(untested).filter(|_| (major, minor) != tested))
}

impl Thread {
    pub(super) async fn read_setup(&mut self, create: bool) -> Result<Setup> {
        let settings = self.query(SETTINGS).await?.into_iter().filter_map(|row| <[String; 2]>::try_from(row).ok());
        let settings: BTreeMap<_, _> = settings.map(Into::into).collect();
        let setting = |name: &str| settings.get(name).map_or("", String::as_str);
        let mut setup = Setup::default();
        let (hazards, findings) = (&mut setup.hazards, &mut setup.findings);
        match check_version(self.is_mariadb, self.conn.server_version()) {
            Ok(untested) => findings.extend(untested),
            Err(too_old) => hazards.push(too_old),
        }
        let flush = "innodb_flush_log_at_trx_commit";
        // MariaDB's 3 syncs even more.
        if !matches!(setting(flush), "1" | "3") {
            let problem = format!("{flush} is {}, so a crash can lose prepared branches and commits", setting(flush));
            hazards.push(blocking(flush, problem, set(&format!("{flush} = 1"))));
        }
        if setting("log_bin") == "ON" && setting("sync_binlog") != "1" {
            let problem = format!("sync_binlog is {}, so a power cut can lose commits", setting("sync_binlog"));
            hazards.push(blocking("sync_binlog", problem, set("sync_binlog = 1")));
        }
        if setting("wsrep_on") == "ON" {
            findings.push(blocking("galera", "Galera does not support XA", "name a server outside the cluster"));
        }
        if setting("read_only") == "ON" {
            findings.push(blocking(
                "read_only",
                "the server is read-only",
                "name the primary, or run SET GLOBAL read_only = OFF",
            ));
        }
        let zone = if setting("time_zone") == "SYSTEM" { setting("system_time_zone") } else { setting("time_zone") };
        if !matches!(zone, "UTC" | "+00:00" | "Etc/UTC") {
            let problem = format!("the server's time zone is {zone}, but unanim's sessions use UTC, also for NOW()");
            let fix =
                "keep instants in TIMESTAMP columns, or start with SET time_zone where a DATETIME needs local time";
            findings.push(warning("time_zone", problem, fix));
        }
        let name = format!("{}.unanim_receipts", self.place.database);
        match self.find_identity(&name, create).await {
            Err(error) if matches!(error.sqlstate(), SqlState::NOT_ALLOWED | SqlState::READ_ONLY) => {
                setup.findings.push(self.lacks_rights(error.message()).await?);
            }
            identity => setup.table = identity?.map(|identity| Table { name, identity: identity.into() }),
        }
        Ok(setup)
    }

    async fn find_identity(&mut self, table: &str, create: bool) -> Result<Option<String>> {
        let read = format!("SELECT note FROM {table} WHERE branch = '{IDENTITY}'");
        let columns = "branch VARBINARY(160) PRIMARY KEY, note VARBINARY(32) NOT NULL";
        let definition = format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) ENGINE = InnoDB");
        match self.query(&read).await {
            Ok(rows) if !rows.is_empty() || !create => return Ok(rows.concat().pop()),
            Ok(_) => {}
            Err(error) if error.sqlstate() != SqlState::UNDEFINED_TABLE => return Err(error),
            Err(_) if create => self.run(&definition).await?,
            Err(_) => return self.try_rights(&definition).await.map(|()| None),
        }
        let insert = format!("INSERT IGNORE INTO {table} VALUES ('{IDENTITY}', '{}')", names::secret());
        Ok(self.query(&format!("{insert}; {read}")).await?.concat().pop())
    }

    /// Preparing a statement checks the privileges for it, and changes nothing.
    async fn try_rights(&mut self, sql: &str) -> Result<()> {
        let statement = self.conn.prep(sql).await.map_err(failure)?;
        self.conn.close(statement).await.map_err(failure)
    }

    async fn account(&mut self) -> Result<String> {
        let account = self.query("SELECT CURRENT_USER()").await?.concat().concat();
        let (user, host) = account.rsplit_once('@').unwrap_or((&account, "%"));
        Ok(format!("'{user}'@'{host}'"))
    }

    async fn lacks_rights(&mut self, cause: &str) -> Result<v1::Finding> {
        let account = self.account().await?;
        let fix =
            format!("run GRANT CREATE, SELECT, INSERT, DELETE ON {}.unanim_receipts TO {account}", self.place.database);
        Ok(blocking("privileges", format!("the table unanim_receipts cannot be used: {cause}"), fix))
    }

    pub(super) async fn read_catalog(&mut self, table: Option<&str>) -> Result<Vec<v1::Finding>> {
        let mut findings = Vec::new();
        let writes = table.map(|it| [format!("INSERT INTO {it} VALUES ('', '')"), format!("DELETE FROM {it}")]);
        for write in writes.into_iter().flatten() {
            match self.try_rights(&write).await {
                Err(error) if error.sqlstate() == SqlState::NOT_ALLOWED => {
                    findings.push(self.lacks_rights(error.message()).await?);
                    break;
                }
                _ => {}
            }
        }
        match self.run("SHOW ENGINE INNODB MUTEX").await {
            Err(error) if error.sqlstate() == SqlState::NOT_ALLOWED => {
                let problem = "without the PROCESS privilege, a deadlock across databases lasts until a timeout";
                findings.push(warning(
                    "process",
                    problem,
                    format!("run GRANT PROCESS ON *.* TO {}", self.account().await?),
                ));
            }
            other => other?,
        }
        if !self.is_mariadb && self.lock_waits().await.is_err_and(|error| error.sqlstate() == SqlState::NOT_ALLOWED) {
            let problem = "without the view of lock waits, a deadlock across databases lasts until a timeout";
            let fix = format!("run GRANT SELECT ON performance_schema.* TO {}", self.account().await?);
            findings.push(warning("lock_waits", problem, fix));
        }
        let others = self.query(OTHER_ENGINES).await?.concat().join(", ");
        if !others.is_empty() {
            let problem = format!("changes to tables that are not InnoDB cannot be rolled back, such as {others}");
            findings.push(warning(
                "engines",
                problem,
                "run ALTER TABLE … ENGINE = InnoDB on those that transactions write",
            ));
        }
        Ok(findings)
    }
}
