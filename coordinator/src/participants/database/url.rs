//! The URL of a database. Its password could be anywhere in a malformed one, so no error repeats a value.

use std::collections::BTreeMap;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use unanim_proto::{Error, SqlState};

use crate::Result;

/// `[USER[:PASSWORD]@]HOST[:PORT][/DATABASE][?NAME=VALUE&…]`
pub struct Url {
    pub user: Option<String>,
    pub password: Option<String>,
    /// A host may be the path of a socket.
    pub hosts: Vec<(String, Option<u16>)>,
    pub database: Option<String>,
    /// Those that nobody has taken yet, by their names in lower case and with `_` for `-`.
    pub parameters: BTreeMap<String, String>,
    /// If so, what looks like a later parameter may be the rest of it.
    has_password_parameter: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TlsMode {
    Off,
    /// If the server offers it. Like the next, it trusts any certificate.
    Preferred,
    Required,
    VerifyAuthority,
    VerifyHost,
}

pub struct Tls {
    pub mode: TlsMode,
    /// In place of the public authorities.
    pub authority: Option<Vec<u8>>,
    /// Our certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_ARGUMENT, message)
}

fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| invalid("the URL is not UTF-8 once decoded"))?;
    Ok(decoded.into_owned())
}

fn parse_port(port: &str) -> Result<u16> {
    port.parse().map_err(|_| invalid("the URL's port is not a number up to 65535"))
}

fn parse_host(host: &str) -> Result<(String, Option<u16>)> {
    let (name, port) = match host.rsplit_once(':').filter(|_| !host.ends_with(']')) {
        Some((name, port)) => (name, Some(parse_port(port)?)),
        None => (host, None),
    };
    Ok((decode(name.trim_matches(['[', ']']))?, port))
}

impl Url {
    /// Reads what follows the scheme.
    pub fn parse(url: &str) -> Result<Self> {
        let (login, rest) = url.rsplit_once('@').unwrap_or(("", url));
        if login.contains(['/', '?']) {
            return Err(invalid("write / and ? in a URL's user or password as %2F and %3F, and @ after them as %40"));
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let mut parameters = BTreeMap::new();
        for parameter in query.split('&').filter(|it| !it.is_empty()) {
            let (name, value) = parameter.split_once('=').ok_or_else(|| invalid("a URL's parameter has no value"))?;
            parameters.insert(name.to_ascii_lowercase().replace('-', "_"), decode(value)?);
        }
        let given = |text: &str| (!text.is_empty()).then(|| decode(text)).transpose();
        let mut url = Self {
            user: given(user)?,
            password: given(password)?,
            hosts: hosts.split(',').map(parse_host).collect::<Result<_>>()?,
            database: given(database)?,
            has_password_parameter: parameters.contains_key("password"),
            parameters,
        };
        url.user = url.take(&["user", "username"]).or(url.user);
        url.password = url.take(&["password"]).or(url.password);
        url.database = url.take(&["dbname", "database"]).or(url.database);
        if let Some(host) = url.take(&["host", "socket", "unix_socket"]) {
            url.hosts = vec![(host, url.hosts[0].1)];
        }
        let port = url.take(&["port"]).as_deref().map(parse_port).transpose()?;
        for (host, own_port) in &mut url.hosts {
            *own_port = port.or(*own_port);
            if host.is_empty() {
                host.push_str("localhost");
            }
        }
        if let Some(file) = url.take_file(&["password_file"])? {
            let text = String::from_utf8(file).map_err(|_| invalid("password_file is not UTF-8 text"))?;
            url.password = Some(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned());
        }
        Ok(url)
    }

    /// A parameter by any of its spellings.
    pub fn take(&mut self, names: &[&str]) -> Option<String> {
        names.iter().filter_map(|&name| self.parameters.remove(name)).reduce(|first, _| first)
    }

    pub fn take_flag(&mut self, names: &[&str]) -> Result<Option<bool>> {
        let read = |value: String| match value.to_ascii_lowercase().as_str() {
            "true" | "on" | "yes" | "1" => Ok(true),
            "false" | "off" | "no" | "0" => Ok(false),
            _ => Err(invalid(format!("{} is true or false", names[0]))),
        };
        self.take(names).map(read).transpose()
    }

    fn take_file(&mut self, names: &[&str]) -> Result<Option<Vec<u8>>> {
        let unreadable = |path: &PathBuf, error| invalid(format!("cannot read {} {path:?}: {error}", names[0]));
        let read = |path: PathBuf| std::fs::read(&path).map_err(|error| unreadable(&path, error));
        self.take(names).map(PathBuf::from).map(read).transpose()
    }

    /// Takes both PostgreSQL's spellings and MySQL's.
    pub fn take_tls(&mut self) -> Result<Tls> {
        let trusts_system = self.parameters.get("sslrootcert").is_some_and(|value| value == "system");
        self.parameters.retain(|name, _| !trusts_system || name != "sslrootcert");
        let authority = self.take_file(&["sslrootcert", "ssl_ca", "sslca"])?;
        let identity = match (self.take_file(&["sslcert", "ssl_cert"])?, self.take_file(&["sslkey", "ssl_key"])?) {
            (Some(_), None) | (None, Some(_)) => return Err(invalid("give both sslcert and sslkey, or neither")),
            (certificate, key) => certificate.zip(key),
        };
        let flag = self.take_flag(&["ssl", "tls", "usessl", "require_ssl"])?;
        let named = self.take(&["sslmode", "ssl_mode"]).map(|mode| mode.to_ascii_lowercase().replace('_', "-"));
        let mode = match (named.as_deref(), flag) {
            (None | Some("verify-full"), None | Some(true)) if trusts_system => TlsMode::VerifyHost,
            _ if trusts_system => return Err(invalid("sslrootcert=system needs sslmode=verify-full")),
            (Some("disable" | "disabled"), _) | (None, Some(false)) => TlsMode::Off,
            (Some("verify-full" | "verify-identity"), _) | (None, Some(true)) => TlsMode::VerifyHost,
            // Whoever names an authority wants it checked.
            (None | Some("require" | "required"), _) if authority.is_some() => TlsMode::VerifyAuthority,
            (Some("verify-ca"), _) if authority.is_some() => TlsMode::VerifyAuthority,
            (Some("verify-ca"), _) => return Err(invalid("sslmode=verify-ca needs sslrootcert")),
            (Some("require" | "required"), _) => TlsMode::Required,
            (None | Some("allow" | "prefer" | "preferred"), _) => TlsMode::Preferred,
            (Some(_), _) => return Err(invalid("sslmode is disable, prefer, require, verify-ca or verify-full")),
        };
        Ok(Tls { mode, authority, identity })
    }

    /// The error for a parameter that makes no sense.
    pub fn bad_parameter(&self, name: &str) -> Error {
        if self.has_password_parameter {
            return invalid("a parameter of the URL is unknown or invalid; write & in a password as %26");
        }
        invalid(format!("the URL's parameter {name:?} is unknown or invalid"))
    }

    /// For people: without the password and the parameters.
    pub fn shown(&self, scheme: &str) -> String {
        let host = |(host, port): &(String, Option<u16>)| {
            let host = if host.contains(':') { format!("[{host}]") } else { host.replace('/', "%2F") };
            port.map_or_else(|| host.clone(), |port| format!("{host}:{port}"))
        };
        let user = self.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        let hosts = self.hosts.iter().map(host).collect::<Vec<_>>().join(",");
        format!("{scheme}://{user}{hosts}/{}", self.database.as_deref().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_are_read_and_shown_without_the_password() {
        for (text, password, shown) in [
            ("app:se%2Fcret@db:5433/shop", "se/cret", "x://app@db:5433/shop"),
            ("app:s@e#c:ret@[::1]:1,[::2]/shop", "s@e#c:ret", "x://app@[::1]:1,[::2]/shop"),
            ("/shop?host=/run/db&user=app&password=a+b%26", "a+b&", "x://app@%2Frun%2Fdb/shop"),
            ("app:x@?dbname=shop&port=7", "x", "x://app@localhost:7/shop"),
        ] {
            let url = Url::parse(text).unwrap();
            assert_eq!((url.password.as_deref(), url.shown("x").as_str()), (Some(password), shown));
            assert!(url.parameters.is_empty());
        }
    }

    #[test]
    fn whoever_asks_for_the_public_authorities_gets_the_certificate_checked() {
        let mode =
            |rest| Url::parse(&format!("db?sslrootcert=system{rest}")).unwrap().take_tls().ok().map(|it| it.mode);
        assert_eq!(["", "&sslmode=verify-full"].map(mode), [Some(TlsMode::VerifyHost); 2]);
        assert_eq!(["&sslmode=require", "&sslmode=prefer", "&ssl=false"].map(mode), [None; 3]);
    }

    #[test]
    fn no_error_repeats_a_password() {
        for text in [
            "app:12/secret@db/shop",
            "app:1?secret@db",
            "app:secret/shop",
            "db?password=a@secret",
            "db?password=a&secret",
        ] {
            assert!(!Url::parse(text).err().unwrap().message().contains("secret"), "{text}");
        }
        assert!(!Url::parse("db?password=a&secret=b").unwrap().bad_parameter("secret").message().contains("secret"));
    }
}
