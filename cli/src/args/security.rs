//! Tokens and certificates, for servers and for their callers. No message repeats a secret.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use unanim_client::Client;
use unanim_coordinator::Dial;
use unanim_proto::Error;
use unanim_rpc::{Access, Api, Call, ConnectOptions, GrpcConnector, Link, Links, Role, Tls};

use crate::encoding::read_text;

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// Demand this token of applications. If there is no operator's token, it serves as that too
    #[arg(
        long,
        env = "UNANIM_TOKEN",
        hide_env_values = true,
        allow_hyphen_values = true,
        conflicts_with = "token_file"
    )]
    token: Option<String>,
    /// Read such tokens from a file, one to a line
    #[arg(long, env = "UNANIM_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Demand this token for forcing a branch, global settings, instance locks and backups
    #[arg(
        long,
        env = "UNANIM_OPERATOR_TOKEN",
        hide_env_values = true,
        allow_hyphen_values = true,
        value_name = "TOKEN"
    )]
    #[arg(conflicts_with = "operator_token_file")]
    operator_token: Option<String>,
    /// Read such tokens from a file, one to a line
    #[arg(long, env = "UNANIM_OPERATOR_TOKEN_FILE", value_name = "FILE")]
    operator_token_file: Option<PathBuf>,
    /// Serve TLS with this certificate chain, in PEM. A coordinator also shows it to its nodes
    #[arg(long, env = "UNANIM_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, env = "UNANIM_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Demand of every caller a certificate from these authorities, in PEM
    #[arg(long, env = "UNANIM_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// A name under which browsers may reach it, beside localhost, IP addresses and that in --listen
    #[arg(long, env = "UNANIM_ALLOW_HOST", value_name = "NAME", value_delimiter = ',')]
    pub allow_host: Vec<String>,
    /// Listen beyond loopback with neither a token nor client certificates, and so let anybody do anything
    #[arg(long, env = "UNANIM_ALLOW_UNAUTHENTICATED")]
    pub allow_unauthenticated: bool,
}

/// How a coordinator calls its nodes.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct NodeLogin {
    /// The nodes' operator token [default: this server's own]
    #[arg(long, env = "UNANIM_NODE_TOKEN", hide_env_values = true, allow_hyphen_values = true, value_name = "TOKEN")]
    #[arg(conflicts_with = "node_token_file")]
    node_token: Option<String>,
    /// Read that from the first line of a file
    #[arg(long, env = "UNANIM_NODE_TOKEN_FILE", value_name = "FILE")]
    node_token_file: Option<PathBuf>,
    /// Reach the nodes by TLS, and trust these authorities, in PEM
    #[arg(long, env = "UNANIM_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

/// How a command calls a server.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Login {
    /// The token to send
    #[arg(long, global = true, env = "UNANIM_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    #[arg(conflicts_with = "token_file")]
    token: Option<String>,
    /// Read it from the first line of a file
    #[arg(long, global = true, env = "UNANIM_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust these authorities, in PEM. An address with https:// trusts the public ones
    #[arg(long, global = true, env = "UNANIM_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Use TLS, and show this certificate chain, in PEM
    #[arg(long, global = true, env = "UNANIM_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, global = true, env = "UNANIM_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Use TLS, and expect this name in the server's certificate
    #[arg(long, global = true, env = "UNANIM_TLS_SERVER_NAME", value_name = "NAME")]
    tls_server_name: Option<String>,
}

/// A server, and how to call it.
#[derive(Clone)]
pub struct Remote {
    pub address: String,
    options: ConnectOptions,
}

impl Security {
    /// Those of applications, and those of operators.
    fn tokens(&self) -> Result<[Vec<String>; 2]> {
        Ok([tokens(&self.token, &self.token_file)?, tokens(&self.operator_token, &self.operator_token_file)?])
    }

    pub fn access(&self) -> Result<Access> {
        let [tokens, operators] = self.tokens()?;
        ensure!(
            !tokens.iter().any(|it| operators.contains(it)),
            "the operator's token must differ from the applications'"
        );
        Ok(Access::new(&tokens, &operators))
    }

    pub fn demands_certificates(&self) -> bool {
        self.tls_client_ca.is_some()
    }

    pub fn tls(&self) -> Result<Option<Tls>> {
        let Some((chain, key)) = self.tls_cert.as_deref().zip(self.tls_key.as_deref()) else { return Ok(None) };
        let authorities = self.tls_client_ca.as_deref().map(read_certificates).transpose()?;
        let tls = Tls::new(&read_certificates(chain)?, read_text(key)?.as_bytes(), authorities.as_deref());
        tls.map(Some)
            .map_err(|error| anyhow!("cannot serve TLS with {} and {}: {error}", chain.display(), key.display()))
    }
}

impl NodeLogin {
    pub fn options(&self, own: &Security) -> Result<ConnectOptions> {
        let [application, operator] = own.tokens()?;
        let token = [tokens(&self.node_token, &self.node_token_file)?, operator, application].concat();
        let identity = own.tls_cert.as_deref().zip(own.tls_key.as_deref()).filter(|_| self.tls_ca.is_some());
        options(token.first(), self.tls_ca.as_deref(), identity)
    }

    /// The other coordinators are taken to have this one's tokens, and TLS if it has.
    pub fn dial(&self, own: &Security) -> Result<Dial> {
        let ([application, operator], identity) = (own.tokens()?, own.tls_cert.as_deref().zip(own.tls_key.as_deref()));
        let ca = self.tls_ca.as_deref().or(own.tls_client_ca.as_deref()).filter(|_| identity.is_some());
        let as_application = options(application.first(), ca, identity)?;
        let as_operator = options(operator.first().or(application.first()), ca, identity)?;
        Ok(Box::new(move |address, role| {
            let options = if role == Role::Operator { &as_operator } else { &as_application };
            Ok(Link::new(GrpcConnector::with(address, options)?.of_a_peer()))
        }))
    }
}

impl Login {
    pub fn options(&self) -> Result<ConnectOptions> {
        let identity = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        let options = options(tokens(&self.token, &self.token_file)?.first(), self.tls_ca.as_deref(), identity)?;
        Ok(self.tls_server_name.iter().fold(options, ConnectOptions::tls_server_name))
    }

    pub fn at(&self, address: &str) -> Result<Remote> {
        Ok(Remote { address: address.to_owned(), options: self.options()? })
    }
}

impl Remote {
    /// For a server that demands nothing.
    pub fn open(address: &str) -> Self {
        Self { address: address.to_owned(), options: ConnectOptions::default() }
    }

    pub fn links<A: Api>(&self) -> Result<Links<A>, Error> {
        Links::to(&self.address, &self.options)
    }

    /// It is sent once, to the first server that answers.
    pub async fn call<C: Call>(&self, request: C) -> Result<C::Response, Error> {
        Ok(self.links::<C::Api>()?.connection().await?.call(request).await?)
    }

    pub async fn client(&self) -> Result<Client, Error> {
        Client::connect_with(&self.address, &self.options).await
    }
}

fn options(token: Option<&String>, ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<ConnectOptions> {
    let mut options = token.into_iter().fold(ConnectOptions::default(), ConnectOptions::token);
    if let Some(path) = ca {
        options = options.tls_ca(read_certificates(path)?);
    }
    if let Some((chain, key)) = identity {
        options = options.tls_identity(read_certificates(chain)?, read_text(key)?);
    }
    Ok(options)
}

fn read_certificates(path: &Path) -> Result<Vec<u8>> {
    let text = read_text(path)?;
    ensure!(text.contains("-----BEGIN CERTIFICATE-----"), "{} holds no certificate in PEM", path.display());
    Ok(text.into())
}

fn tokens(given: &Option<String>, file: &Option<PathBuf>) -> Result<Vec<String>> {
    match (given, file) {
        (Some(token), _) => Ok(vec![checked(token)?]),
        (None, Some(path)) => read_tokens(path),
        (None, None) => Ok(Vec::new()),
    }
}

/// At least one, or an empty file would turn authentication off.
pub fn read_tokens(path: &Path) -> Result<Vec<String>> {
    let text = read_text(path)?;
    let tokens: Result<Vec<_>> = text.lines().filter(|line| !line.trim().is_empty()).map(checked).collect();
    let tokens = tokens.with_context(|| format!("cannot use {}", path.display()))?;
    ensure!(!tokens.is_empty(), "{} holds no token; `unanim token` makes a file with one", path.display());
    Ok(tokens)
}

fn checked(token: &str) -> Result<String> {
    let token = token.trim();
    let is_plain = (1..=1_024).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(is_plain, "a token has 1 to 1024 letters, digits and signs of ASCII, and no space");
    Ok(token.to_owned())
}
