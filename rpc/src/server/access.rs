//! Who is calling, and what they may do.

use std::fmt::Display;
use std::net::SocketAddr;

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;
use unanim_proto::{Error, SqlState};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Application,
    Operator,
}

/// The tokens that a server takes. With none, everybody is an operator.
#[derive(Clone, Default)]
pub struct Access {
    /// Digests all have one length, so comparing them does not give away that of a token.
    tokens: Vec<(Digest, Role)>,
}

impl Access {
    /// If there is no operator's token, the others have that role too.
    pub fn new(tokens: &[String], operators: &[String]) -> Self {
        let role = if operators.is_empty() { Role::Operator } else { Role::Application };
        let all = tokens.iter().map(|it| (it, role)).chain(operators.iter().map(|it| (it, Role::Operator)));
        Self { tokens: all.map(|(token, role)| (digest(&SHA256, token.as_bytes()), role)).collect() }
    }

    pub fn is_open(&self) -> bool {
        self.tokens.is_empty()
    }

    /// Takes the value of the header `authorization`.
    pub(super) fn role(&self, authorization: Option<&[u8]>) -> Result<Role, Error> {
        if self.is_open() {
            return Ok(Role::Operator);
        }
        let refuse = |why| Error::new(SqlState::NOT_AUTHENTICATED, why);
        let parts = authorization.and_then(|value| value.split_at_checked("Bearer ".len()));
        let (_, token) = parts
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .ok_or_else(|| refuse("the server needs a token"))?;
        let given = digest(&SHA256, token.trim_ascii());
        let matching = self.tokens.iter().filter(|(known, _)| known.as_ref().ct_eq(given.as_ref()).into());
        matching.fold(None, |_, (_, role)| Some(*role)).ok_or_else(|| refuse("the token is wrong"))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub role: Role,
    /// Absent within the process.
    pub peer: Option<SocketAddr>,
}

impl Caller {
    pub const LOCAL: Self = Self { role: Role::Operator, peer: None };

    /// As the port found it. A request that did not come through there has the lesser role.
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().copied().unwrap_or(Self { role: Role::Application, peer: None })
    }

    /// Admits what only an operator may do, and logs it either way.
    pub fn act(self, action: impl Display) -> Result<(), Error> {
        self.must_be_operator(&action)?;
        let peer = self.peer.map(tracing::field::display);
        tracing::warn!(target: "unanim::audit", peer, action = ?shorten(&action), "an operator's action");
        Ok(())
    }

    /// [`Self::act`] for what a coordinator does all the time, so only a refusal is logged.
    pub fn must_be_operator(self, action: impl Display) -> Result<(), Error> {
        if self.role == Role::Operator {
            return Ok(());
        }
        let (peer, action) = (self.peer.map(tracing::field::display), shorten(&action));
        tracing::warn!(target: "unanim::audit", peer, ?action, "refused an operator's action to an application");
        Err(Error::new(SqlState::NOT_ALLOWED, format!("it takes the operator's token to {action}")))
    }
}

fn shorten(action: &impl Display) -> String {
    action.to_string().chars().take(400).collect()
}
