use std::fmt;

use tonic::transport::{Certificate, ClientTlsConfig, Identity};

/// How to prove who is calling, and whom to trust. Any of the TLS settings turns TLS on.
#[derive(Clone, Default)]
#[must_use]
pub struct ConnectOptions {
    pub(crate) token: Option<String>,
    authorities: Option<Certificate>,
    identity: Option<Identity>,
    server_name: Option<String>,
}

impl ConnectOptions {
    /// Sets the access token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Trusts the authorities in this PEM text, in place of the public ones.
    pub fn tls_ca(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authorities: Some(Certificate::from_pem(pem)), ..self }
    }

    /// Sets the certificate chain and the key, in PEM, for a server that demands mutual TLS.
    pub fn tls_identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// Sets the name that the server's certificate must have, if that is not the host of its address.
    pub fn tls_server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    pub(crate) fn asks_for_tls(&self) -> bool {
        self.authorities.is_some() || self.identity.is_some() || self.server_name.is_some()
    }

    pub(crate) fn tls(&self, host: &str) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().domain_name(self.server_name.as_deref().unwrap_or(host));
        let config = self.identity.iter().cloned().fold(config, ClientTlsConfig::identity);
        match &self.authorities {
            Some(authorities) => config.ca_certificate(authorities.clone()),
            None => config.with_webpki_roots(),
        }
    }
}

/// It leaves the secrets out.
impl fmt::Debug for ConnectOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectOptions").field("tls", &self.asks_for_tls()).finish_non_exhaustive()
    }
}
