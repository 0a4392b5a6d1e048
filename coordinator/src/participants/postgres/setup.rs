//! The checks of `unanim doctor`, and our table.

use unanim_proto::{SqlState, v1};

use super::{Backend, number};
use crate::Result;
use crate::participants::database::names::{self, IDENTITY};
use crate::participants::database::{Setup, Table, blocking, warning};

/// The major version that the tests run on, and the first that has all that we use.
const VERSION_TESTED: u64 = 15;
const VERSION_MIN: u64 = 13;

const OLD_AFTER_SECONDS: u64 = 60;

const SETTINGS: &str = "\
    SELECT current_setting('server_version_num')::int / 10000, current_setting('max_prepared_transactions'), \
           current_setting('fsync'), current_setting('full_page_writes'), current_setting('transaction_read_only'), \
           quote_ident(current_user)";

const OLDEST: &str = "\
    SELECT gid, extract(epoch FROM now() - prepared)::bigint FROM pg_catalog.pg_prepared_xacts \
    WHERE database = current_database() ORDER BY prepared LIMIT 1";

/// The schema that has our table, the one that would get it, and whether we may make it there.
const SCHEMAS: &str = "\
    SELECT (SELECT relnamespace::regnamespace FROM pg_catalog.pg_class WHERE oid = to_regclass('unanim_receipts')), \
           quote_ident(current_schema()), has_schema_privilege(current_schema(), 'CREATE')";

const UNLOGGED: &str = "\
    SELECT count(*), array_to_string((array_agg(oid::regclass ORDER BY oid))[:5], ', ') FROM pg_catalog.pg_class \
    WHERE relkind = 'r' AND relpersistence = 'u'";

fn set(setting: &str) -> String {
    format!("run ALTER SYSTEM SET {setting}")
}

impl Backend {
    pub(super) async fn read_setup(&self, create: bool) -> Result<Setup> {
        let [version, prepared_max, fsync, full_page_writes, read_only, role] = self.row(SETTINGS).await?;
        let (version, prepared_max) = (number(&version)?, number(&prepared_max)? as usize);
        let mut setup = Setup { prepared_max: Some(prepared_max), ..Setup::default() };
        let (hazards, findings) = (&mut setup.hazards, &mut setup.findings);
        if version < VERSION_MIN {
            let problem = format!("PostgreSQL {version} is too old");
            findings.push(blocking("version", problem, format!("upgrade to {VERSION_MIN} or later")));
        } else if version != VERSION_TESTED {
            let problem = format!("unanim is tested with PostgreSQL {VERSION_TESTED}, and this is {version}");
            findings.push(warning("version", problem, "run unanim's tests against this version before you rely on it"));
        }
        if prepared_max == 0 {
            let problem = "max_prepared_transactions is 0, so no transaction can write here and elsewhere";
            let fix = set("max_prepared_transactions = 100, and restart the server");
            findings.push(blocking("max_prepared_transactions", problem, fix));
        }
        if fsync != "on" {
            let problem = "fsync is off, so a power cut can lose prepared branches and commits";
            hazards.push(blocking("fsync", problem, set("fsync = on, and SELECT pg_reload_conf()")));
        }
        if full_page_writes != "on" {
            let problem =
                "full_page_writes is off, so a power cut can damage tables unless the disk writes pages whole";
            findings.push(warning(
                "full_page_writes",
                problem,
                set("full_page_writes = on, and SELECT pg_reload_conf()"),
            ));
        }
        if let [gid, age] = &self.query(OLDEST).await?.concat()[..]
            && age.parse().is_ok_and(|age: u64| age >= OLD_AFTER_SECONDS)
        {
            let problem = format!("{gid:?} has been prepared for {age} s, and keeps VACUUM from removing dead rows");
            let fix = "if `unanim tx list` does not show it, ask its owner for COMMIT PREPARED or ROLLBACK PREPARED";
            findings.push(warning("oldest_prepared", problem, fix));
        }
        if read_only == "on" {
            let problem = "the server is a standby, or its transactions are read-only by default";
            findings.push(blocking(
                "read_only",
                problem,
                "name the primary, and turn default_transaction_read_only off",
            ));
        }
        match self.find_table(create && read_only != "on", &role).await? {
            Ok(table) => setup.table = table,
            Err(finding) => setup.findings.push(finding),
        }
        Ok(setup)
    }

    /// It gives no table, and no finding, if it could make one but is not to.
    async fn find_table(&self, create: bool, role: &str) -> Result<std::result::Result<Option<Table>, v1::Finding>> {
        let [found, first, may_create] = self.row(SCHEMAS).await?;
        let name = format!("{}.unanim_receipts", if found.is_empty() { &first } else { &found });
        if found.is_empty() && may_create != "t" {
            let problem = format!("{role} may not create the table unanim_receipts");
            let fix = format!(
                "run CREATE SCHEMA AUTHORIZATION {role}, or grant CREATE on the first schema of its search_path"
            );
            return Ok(Err(blocking("privileges", problem, fix)));
        }
        let read = format!("SELECT note FROM {name} WHERE branch = '{IDENTITY}'");
        let reading = async {
            if found.is_empty() && !create {
                return Ok(None);
            }
            if found.is_empty() {
                let columns = r#"branch text COLLATE "C" PRIMARY KEY, note text NOT NULL"#;
                // This can fail because somebody else is making it just now. If it is not there, the next step says so.
                let _ = self.run(&format!("CREATE TABLE IF NOT EXISTS {name} ({columns})")).await;
            }
            let mut identity = self.query(&read).await?;
            if identity.is_empty() && create {
                let insert = format!("INSERT INTO {name} VALUES ('{IDENTITY}', '{}')", names::secret());
                self.run(&format!("SET LOCAL synchronous_commit = local; {insert} ON CONFLICT DO NOTHING")).await?;
                identity = self.query(&read).await?;
            }
            Result::Ok(identity.concat().pop())
        };
        match reading.await {
            Err(error) if error.sqlstate() == SqlState::NOT_ALLOWED => Ok(Err(lacks_rights(&name, role))),
            identity => Ok(Ok(identity?.map(|identity| Table { name, identity: identity.into() }))),
        }
    }

    pub(super) async fn read_catalog(&self, table: Option<&str>) -> Result<Vec<v1::Finding>> {
        let mut findings = Vec::new();
        if let Some(table) = table {
            let sql = "SELECT quote_ident(current_user), \
                              has_table_privilege($1::text, 'INSERT') AND has_table_privilege($1::text, 'DELETE')";
            let row = self.client.query_one(sql, &[&table]).await?;
            if !row.try_get::<_, bool>(1)? {
                findings.push(lacks_rights(table, row.try_get(0)?));
            }
        }
        let [count, first] = self.row(UNLOGGED).await?;
        if count != "0" {
            let problem =
                format!("a crash empties unlogged tables, also of committed rows. There are {count}: {first}");
            findings.push(warning("unlogged_tables", problem, "run ALTER TABLE … SET LOGGED on those that matter"));
        }
        Ok(findings)
    }
}

fn lacks_rights(table: &str, role: &str) -> v1::Finding {
    let fix = format!("run GRANT SELECT, INSERT, DELETE ON {table} TO {role}");
    blocking("privileges", format!("{role} may not use the table {table}"), fix)
}
