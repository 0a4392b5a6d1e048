//! PostgreSQL, through `PREPARE TRANSACTION`. `docs/postgresql.md` says what the server does, and why that matters.

mod control;
mod script;
mod session;
mod setup;
mod statement;
mod tls;
mod values;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use tokio_postgres::{AsyncMessage, Client, Config, SimpleQueryMessage, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;
use unanim_proto::{Error, SqlState, Xid, v1};

use self::script::{LOCAL, Limits};
use self::session::Visit;
use self::statement::Cache;
use super::database::url::invalid;
use super::database::{Connection, Dialect, Names, Purpose, Url, names};
use crate::{ResourceName, Result};

const GID_PREFIX: &str = "unanim:";

pub struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
    /// Goes up when the statements that the connections have cached may be out of date.
    schema_version: Arc<AtomicU64>,
}

struct Backend {
    client: Client,
    pid: u64,
    limits: Limits,
    cache: Cache,
    /// [`script::UNLOCK`], in a session.
    unlock: Option<Statement>,
    visit: Visit,
    /// Set if the server has stopped waiting for its synchronous standby. It says so only in a warning.
    is_unreplicated: Arc<AtomicBool>,
    _socket: AbortOnDropHandle<()>,
}

impl Connection for Backend {}

#[async_trait]
impl Dialect for Postgres {
    fn new(_: &ResourceName, url: &mut Url) -> Result<Self> {
        let tls = url.take_tls()?;
        // The driver knows the other parameters.
        let setting = |(name, value): (&String, &String)| {
            let setting = format!("{name}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
            setting.parse::<Config>().map(|_| setting).map_err(|_| url.bad_parameter(name))
        };
        let settings: String = url.parameters.iter().map(setting).collect::<Result<_>>()?;
        let mut config: Config = settings.parse().map_err(|_| invalid("the URL's parameters do not go together"))?;
        for (host, port) in &url.hosts {
            config.host(host).port(port.unwrap_or(5432));
        }
        url.user.as_ref().map(|user| config.user(user));
        url.database.as_ref().map(|database| config.dbname(database));
        url.password.clone().or_else(|| std::env::var("PGPASSWORD").ok()).map(|password| config.password(password));
        if config.get_application_name().is_none() {
            config.application_name("unanim");
        }
        if !url.parameters.contains_key("keepalives_idle") {
            config.keepalives_idle(Duration::from_secs(10));
        }
        config.ssl_mode(tls::mode(&tls));
        Ok(Self { config, tls: tls::connector(tls)?, schema_version: Arc::default() })
    }

    fn kind(&self) -> v1::DatabaseKind {
        v1::DatabaseKind::Postgres
    }

    fn handle(&self, xid: &Xid) -> String {
        format!("'{GID_PREFIX}{}'", names::key(xid))
    }

    fn script(&self, names: &Names, table: &str, options: &v1::BranchOptions) -> v1::EnlistResponse {
        let (start, prepare) = (script::begin(names, options, LOCAL), script::prepare(names, table, LOCAL));
        // Once it is prepared the branch has left the connection, so the commit is ours to do.
        v1::EnlistResponse {
            start,
            prepare,
            commit: Vec::new(),
            rollback: vec!["ROLLBACK".into()],
            leave: vec![script::LEAVE.into()],
        }
    }

    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>> {
        let (client, mut socket) = self.config.connect(self.tls.clone()).await.map_err(cannot_connect)?;
        let is_unreplicated = Arc::new(AtomicBool::new(false));
        let flag = is_unreplicated.clone();
        let _socket = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
                if matches!(message, AsyncMessage::Notice(it) if it.routine() == Some("SyncRepWaitForLSN")) {
                    flag.store(true, SeqCst);
                }
            }
        }));
        let (cache, visit, limits) = (Cache::new(self.schema_version.clone()), Visit::default(), Limits::default());
        let mut backend = Backend { client, pid: 0, limits, cache, unlock: None, visit, is_unreplicated, _socket };
        match purpose {
            Purpose::Control => backend.run(&format!("{};{}", script::CONTROL, script::FORCE_SYNC)).await?,
            Purpose::Session => {
                let [pid] = backend.row("SELECT pg_catalog.pg_backend_pid()").await?;
                (backend.pid, backend.limits) = (number(&pid)?, Limits::read(&backend).await?);
                backend.unlock = Some(backend.client.prepare(script::UNLOCK).await?);
            }
        }
        Ok(Box::new(backend))
    }
}

impl Backend {
    /// Runs statements of our own, in one message.
    async fn run(&self, sql: &str) -> Result<()> {
        Ok(self.client.batch_execute(sql).await?)
    }

    /// NULL comes as empty text.
    async fn query(&self, sql: &str) -> Result<Vec<Vec<String>>> {
        let row = |message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|index| row.try_get(index).ok().flatten().unwrap_or_default().into()).collect())
            }
            _ => None,
        };
        Ok(self.client.simple_query(sql).await?.into_iter().filter_map(row).collect())
    }

    async fn row<const N: usize>(&self, sql: &str) -> Result<[String; N]> {
        self.query(sql).await?.pop().and_then(|row| row.try_into().ok()).ok_or_else(nonsense)
    }
}

fn nonsense() -> Error {
    Error::new(SqlState::PROTOCOL_VIOLATION, "the server's answer makes no sense")
}

fn number(text: &str) -> Result<u64> {
    text.parse().map_err(|_| nonsense())
}

fn cannot_connect(error: tokio_postgres::Error) -> Error {
    let error = Error::from(error);
    let is_ours = error.native_code().is_none();
    error.leading_to(if is_ours { SqlState::UNREACHABLE } else { error.sqlstate() }, "cannot connect")
}

/// A gid that no coordinator has made is shown as an XID of format 0.
fn xid_of_gid(gid: &str) -> Option<Xid> {
    let (gtrid, rest) = gid.as_bytes().split_at(gid.len().min(64));
    let foreign = || Xid::new(0, if gid.is_empty() { b"\0" } else { gtrid }, &rest[..rest.len().min(64)]).ok();
    gid.strip_prefix(GID_PREFIX).and_then(names::xid_of_key).or_else(foreign)
}
