//! The real etcd: its URL, its members, TLS and authentication.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytesize::ByteSize;
use futures_util::stream;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::timeout;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;
use unanim_proto::{Error, SqlState};
use unanim_rpc::{ConnectOptions, GrpcConnector};

use super::store::{Etcd, Reply, Txn};
use super::wire::{AuthenticateRequest, AuthenticateResponse, Lease, Number, StatusResponse, TxnRequest, TxnResponse};
use crate::Result;
use crate::participants::url::{TlsMode, Url, invalid};

const PORT: u16 = 2379;

/// etcd's default for `--quota-backend-bytes`.
const QUOTA: ByteSize = ByteSize::gib(2);

/// A member that has stalled must not cost the lease, so a renewal soon goes to the next.
const RENEW_WITHIN: Duration = Duration::from_secs(1);
const ANSWER_WITHIN: Duration = Duration::from_secs(3);

const ANSWER_BYTES_MAX: usize = 256 << 20;

pub struct GrpcEtcd {
    members: Vec<(String, Endpoint)>,
    /// How often we have moved on to the next member, and the connection to the present one.
    current: Mutex<(usize, Option<Channel>)>,
    login: Option<AuthenticateRequest>,
    token: tokio::sync::Mutex<Option<AsciiMetadataValue>>,
    quota: ByteSize,
    compacts: bool,
}

impl GrpcEtcd {
    /// Returns it with the prefix of our keys. It connects when first used.
    pub fn parse(url: &str) -> Result<(Arc<Self>, String)> {
        let form = || invalid("the decision log's URL has the form etcd://HOST:PORT[,HOST:PORT]/PREFIX");
        let mut url = Url::parse(url.strip_prefix("etcd://").ok_or_else(form)?)?;
        let prefix = url.database.take().map(|it| it.trim_matches('/').to_owned());
        let prefix = prefix.filter(|it| !it.is_empty()).ok_or_else(form)?;
        let quota = url.take(&["quota"]).map_or(Some(QUOTA), |it| it.parse().ok()).filter(|it| *it >= ByteSize::mib(1));
        let quota = quota.ok_or_else(|| invalid("quota is a size of at least 1MiB, such as 8GiB"))?;
        let compacts = url.take_flag(&["compact"])?.unwrap_or(true);

        let names_mode = url.parameters.contains_key("sslmode");
        let tls = url.take_tls()?;
        if names_mode && !matches!(tls.mode, TlsMode::Off | TlsMode::VerifyHost) {
            return Err(invalid("for etcd, sslmode is disable or verify-full"));
        }
        let mut options = tls.authority.iter().fold(ConnectOptions::default(), ConnectOptions::tls_ca);
        options = tls.identity.iter().fold(options, |options, (chain, key)| options.tls_identity(chain, key));
        let scheme = if tls.mode == TlsMode::VerifyHost { "https" } else { "http" };
        if let Some(name) = url.parameters.keys().next() {
            return Err(url.bad_parameter(name));
        }

        let member = |(host, port): &(String, Option<u16>)| {
            let (host, port) =
                (if host.contains(':') { format!("[{host}]") } else { host.clone() }, port.unwrap_or(PORT));
            let connector = GrpcConnector::with(&format!("{scheme}://{host}:{port}"), &options)?;
            Ok((format!("{host}:{port}"), connector.into_endpoint()))
        };
        let members = url.hosts.iter().map(member).collect::<Result<_>>()?;
        let login = url.user.map(|name| AuthenticateRequest { name, password: url.password.unwrap_or_default() });
        let (current, token) = Default::default();
        Ok((Arc::new(Self { members, current, login, token, quota, compacts }), prefix))
    }

    async fn call<T: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + Clone + 'static,
        limit: Duration,
    ) -> Result<T> {
        let (turn, channel) = {
            let (turn, channel) = &mut *self.current.lock();
            (*turn, channel.get_or_insert_with(|| self.members[*turn % self.members.len()].1.connect_lazy()).clone())
        };
        let calling = async {
            let token = self.token(&channel, None).await?;
            match send(&channel, method, request.clone(), token.clone()).await {
                // A token lasts for some minutes, and not through a change of the users or a member's restart.
                Err(status) if token.is_some() && is_about_token(&status) => {
                    send(&channel, method, request, self.token(&channel, token).await?).await
                }
                answer => answer,
            }
        };
        let late = |_| Err(Status::deadline_exceeded(format!("no answer in {limit:?}")));
        timeout(limit, calling).await.unwrap_or_else(late).map_err(|status| {
            let error = self.explain(turn, &status);
            let mut current = self.current.lock();
            if current.0 == turn && error.sqlstate() == SqlState::UNREACHABLE {
                *current = (turn + 1, None);
            }
            error
        })
    }

    async fn token(
        &self,
        channel: &Channel,
        stale: Option<AsciiMetadataValue>,
    ) -> std::result::Result<Option<AsciiMetadataValue>, Status> {
        let Some(login) = &self.login else { return Ok(None) };
        let mut token = self.token.lock().await;
        if *token == stale || token.is_none() {
            let answer: AuthenticateResponse =
                send(channel, "/etcdserverpb.Auth/Authenticate", login.clone(), None).await?;
            *token = Some(answer.token.parse().map_err(|_| Status::unknown("its token is malformed"))?);
            token.iter_mut().for_each(|it| it.set_sensitive(true));
        }
        Ok(token.clone())
    }

    fn explain(&self, turn: usize, status: &Status) -> Error {
        let mut cause: &dyn std::error::Error = status;
        while let Some(source) = cause.source() {
            cause = source;
        }
        let is_etcds = status.message().starts_with("etcdserver:");
        let text =
            if std::error::Error::source(status).is_some() { cause.to_string() } else { status.message().into() };
        let sqlstate = match status.code() {
            _ if !is_etcds => SqlState::UNREACHABLE,
            Code::ResourceExhausted if text.contains("space") => SqlState::DISK_FULL,
            Code::InvalidArgument | Code::PermissionDenied | Code::FailedPrecondition if !text.contains("leader") => {
                SqlState::NOT_ALLOWED
            }
            Code::NotFound | Code::OutOfRange => SqlState::UNDEFINED_OBJECT,
            _ => SqlState::UNREACHABLE,
        };
        Error::new(sqlstate, format!("etcd at {}: {text}", self.members[turn % self.members.len()].0))
    }
}

fn is_about_token(status: &Status) -> bool {
    status.code() == Code::Unauthenticated || status.message().contains("auth")
}

/// As a stream, which a renewal is, and which on the wire is no different from a single message.
async fn send<T: Message + Default + 'static>(
    channel: &Channel,
    method: &'static str,
    message: impl Message + 'static,
    token: Option<AsciiMetadataValue>,
) -> std::result::Result<T, Status> {
    let mut request = Request::new(stream::iter([message]));
    // A member that is cut off from the others then fails at once.
    request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
    token.map(|token| request.metadata_mut().insert("token", token));
    let mut client = Grpc::new(channel.clone()).max_decoding_message_size(ANSWER_BYTES_MAX);
    client.ready().await.map_err(|error| Status::from_error(error.into()))?;
    let answer = client.client_streaming(request, PathAndQuery::from_static(method), ProstCodec::default()).await?;
    Ok(answer.into_inner())
}

/// For a lease or a revision that is gone already.
fn unless_gone(result: Result<()>) -> Result<()> {
    result.or_else(|error| if error.sqlstate() == SqlState::UNDEFINED_OBJECT { Ok(()) } else { Err(error) })
}

#[async_trait]
impl Etcd for GrpcEtcd {
    async fn txn(&self, txn: Txn) -> Result<Reply> {
        self.call::<TxnResponse>("/etcdserverpb.KV/Txn", TxnRequest::from(txn), ANSWER_WITHIN).await.map(Reply::from)
    }

    async fn grant(&self, time: Duration) -> Result<i64> {
        let request = Number { number: time.as_secs() as i64 };
        Ok(self.call::<Lease>("/etcdserverpb.Lease/LeaseGrant", request, ANSWER_WITHIN).await?.id)
    }

    async fn renew(&self, number: i64) -> Result<bool> {
        Ok(self.call::<Lease>("/etcdserverpb.Lease/LeaseKeepAlive", Number { number }, RENEW_WITHIN).await?.ttl > 0)
    }

    async fn revoke(&self, number: i64) -> Result<()> {
        unless_gone(self.call("/etcdserverpb.Lease/LeaseRevoke", Number { number }, ANSWER_WITHIN).await)
    }

    async fn compact(&self, number: i64) -> Result<()> {
        if !self.compacts {
            return Ok(());
        }
        unless_gone(self.call("/etcdserverpb.KV/Compact", Number { number }, ANSWER_WITHIN).await)
    }

    async fn fullness(&self) -> Result<f64> {
        let status: StatusResponse = self.call("/etcdserverpb.Maintenance/Status", (), ANSWER_WITHIN).await?;
        Ok(status.db_size_in_use as f64 / self.quota.as_u64() as f64)
    }
}
