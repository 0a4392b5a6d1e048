//! MySQL and MariaDB, through XA statements. `docs/mysql.md` says what the servers do, and why that matters.

mod control;
mod script;
mod session;
mod setup;
mod statement;
mod values;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use mysql_async::prelude::Queryable;
use mysql_async::{ClientIdentity, Conn, DriverError, OptsBuilder, SslOpts};
use unanim_proto::{Error, SqlState, Xid, v1};

use self::control::LastRead;
use super::database::url::{Tls, TlsMode, invalid};
use super::database::{Connection, Dialect, Names, Purpose, Url, names};
use crate::{ResourceName, Result};

/// What a branch qualifier of 64 bytes has room for, beside the two other parts.
const NAME_BYTES_MAX: usize = 36;
const SECRET_DIGITS: usize = 18;

/// Each one that is open widens the window in which MariaDB can lose a closed connection's branch.
const CACHED_MAX: usize = 16;

pub struct Mysql {
    options: OptsBuilder,
    tls: Option<SslOpts>,
    requires_tls: bool,
    /// Whether the server offered no TLS last time. Asking each time would count against us as broken handshakes.
    lacks_tls: AtomicBool,
    place: Arc<Place>,
}

struct Place {
    /// Quoted.
    database: String,
    /// Stands for the database in an XID, since XA RECOVER lists the whole server's.
    mark: String,
    last_read: LastRead,
}

struct Thread {
    conn: Conn,
    place: Arc<Place>,
    is_mariadb: bool,
    /// The role that it began with.
    role: String,
    is_read_only: bool,
}

impl Connection for Thread {}

/// The driver cannot check the authority without the name, so `name` stands in where the host's is not the right one.
fn tls_options(Tls { mode, authority, identity }: Tls, name: Option<String>) -> SslOpts {
    SslOpts::default()
        .with_disable_built_in_roots(authority.is_some())
        .with_root_certs(authority.into_iter().map(Into::into).collect())
        .with_client_identity(identity.map(|(chain, key)| ClientIdentity::new(chain.into(), key.into())))
        .with_danger_accept_invalid_certs(matches!(mode, TlsMode::Preferred | TlsMode::Required))
        .with_danger_tls_hostname_override(name)
}

fn quoted(identifier: &str) -> String {
    format!("`{}`", identifier.replace('`', "``"))
}

#[async_trait]
impl Dialect for Mysql {
    fn new(resource: &ResourceName, url: &mut Url) -> Result<Self> {
        if resource.len() > NAME_BYTES_MAX {
            return Err(invalid(format!("the name of a MySQL resource may have {NAME_BYTES_MAX} characters")));
        }
        let (tls, tls_name) = (url.take_tls()?, url.take(&["ssl_name"]));
        if url.take(&["charset"]).is_some_and(|charset| !charset.to_ascii_lowercase().starts_with("utf8")) {
            return Err(invalid("the only charset is utf8mb4"));
        }
        if let Some(name) = url.parameters.keys().next() {
            return Err(url.bad_parameter(name));
        }
        let database =
            url.database.as_ref().ok_or_else(|| invalid("name a database, as in mysql://USER@HOST/DATABASE"))?;
        let [(host, port)] = &url.hosts[..] else { return Err(invalid("name only one host")) };
        let (port, socket) = (port.unwrap_or(3306), Some(host).filter(|host| host.starts_with('/')));
        let options = OptsBuilder::default()
            .ip_or_hostname(host)
            .tcp_port(port)
            .socket(socket)
            .prefer_socket(false)
            .user(url.user.as_ref())
            .pass(url.password.clone().or_else(|| std::env::var("MYSQL_PWD").ok()))
            .db_name(Some(database))
            .tcp_keepalive(Some(Duration::from_secs(10)))
            .client_found_rows(true)
            .stmt_cache_size(CACHED_MAX);
        let (mark, last_read) = (format!("{:08x}", crc32fast::hash(database.as_bytes())), LastRead::of(host, port));
        Ok(Self {
            options,
            requires_tls: tls.mode != TlsMode::Preferred,
            tls: (tls.mode != TlsMode::Off && socket.is_none()).then(|| tls_options(tls, tls_name)),
            lacks_tls: false.into(),
            place: Arc::new(Place { database: quoted(database), mark, last_read }),
        })
    }

    fn kind(&self) -> v1::DatabaseKind {
        v1::DatabaseKind::Mysql
    }

    /// A procedure that knew the XID could commit the branch, so a part of it is secret.
    fn handle(&self, xid: &Xid) -> String {
        let [gtrid, resource] = [xid.gtrid(), xid.bqual()].map(String::from_utf8_lossy);
        format!("'{gtrid}','{resource}.{}.{}',{}", self.place.mark, &names::secret()[..SECRET_DIGITS], xid.format_id())
    }

    fn script(&self, names: &Names, table: &str, options: &v1::BranchOptions) -> v1::EnlistResponse {
        let handle = &names.handle;
        v1::EnlistResponse {
            start: script::begin(names, options),
            prepare: script::prepare(names, table),
            commit: vec![format!("XA COMMIT {handle}")],
            rollback: vec![format!("XA END {handle}"), format!("XA ROLLBACK {handle}")],
            leave: script::leave(names, options),
        }
    }

    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>> {
        let conn = self.open().await.map_err(|error| {
            let error = failure(error);
            error.leading_to(
                if error.native_code().is_some() { error.sqlstate() } else { SqlState::UNREACHABLE },
                "cannot connect",
            )
        })?;
        let (place, role) = (self.place.clone(), String::new());
        let mut thread = Thread { conn, place, is_mariadb: false, role, is_read_only: false };
        thread.is_mariadb = thread.query("SELECT VERSION()").await?.concat().concat().contains("MariaDB");
        thread.role = thread.settle_in().await?;
        if purpose == Purpose::Control {
            thread.run(script::CONTROL).await?;
        }
        Ok(Box::new(thread))
    }
}

impl Mysql {
    async fn open(&self) -> mysql_async::Result<Conn> {
        if !self.lacks_tls.load(Relaxed) {
            match Conn::new(self.options.clone().ssl_opts(self.tls.clone())).await {
                Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer)) if !self.requires_tls => {}
                other => return other,
            }
        }
        let plain = Conn::new(self.options.clone()).await;
        self.lacks_tls.store(plain.is_ok(), Relaxed);
        plain
    }
}

impl Thread {
    /// Runs statements of our own in one message, up to the first that fails.
    async fn run(&mut self, sql: &str) -> Result<()> {
        self.query(sql).await.map(drop)
    }

    /// The rows of all its statements. NULL comes as empty text.
    async fn query_bytes(&mut self, sql: &str) -> Result<Vec<Vec<Vec<u8>>>> {
        let (mut result, mut rows) = (self.conn.query_iter(sql).await.map_err(failure)?, Vec::new());
        let bytes = |value| if let Some(mysql_async::Value::Bytes(bytes)) = value { bytes } else { Vec::new() };
        while result.columns().is_some() {
            if let Some(row) = result.next().await.map_err(failure)? {
                rows.push(row.unwrap_raw().into_iter().map(bytes).collect());
            }
        }
        // The driver holds back the error of a statement that follows a result.
        result.drop_result().await.map_err(failure).map(|()| rows)
    }

    async fn query(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        let text = |row: Vec<Vec<u8>>| row.iter().map(|bytes| String::from_utf8_lossy(bytes).into_owned()).collect();
        Ok(self.query_bytes(sql).await?.into_iter().map(text).collect())
    }

    /// Applies our settings to a session that is new or was reset, and returns its role.
    async fn settle_in(&mut self) -> Result<String> {
        let sql = format!("USE {}; {}; SELECT CURRENT_ROLE()", self.place.database, script::SETTINGS);
        Ok(self.query(&sql).await?.concat().concat())
    }
}

fn failure(error: mysql_async::Error) -> Error {
    match error {
        mysql_async::Error::Server(it) => Error::from_mysql(it.code, &it.state, &it.message),
        error if error.to_string().to_lowercase().contains("packet too large") => {
            Error::new(SqlState::UNREACHABLE, "a message is larger than max_allowed_packet").retryable(false)
        }
        // The driver closes the connection after any error of its own.
        error => Error::new(SqlState::UNREACHABLE, error.to_string()),
    }
}

fn has_number(error: &Error, numbers: &[u16]) -> bool {
    error.native_code().and_then(|code| code.parse().ok()).is_some_and(|number| numbers.contains(&number))
}
