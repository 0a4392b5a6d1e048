//! What every request passes before it reaches a handler.

use std::net::{IpAddr, SocketAddr};

use axum::body::Body;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, Request, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use tonic::{Code, Status};
use tower_service::Service;
use unanim_proto::{Error, SqlState, limits};

use super::{Caller, Port, Site};

/// A probe cannot send a token, and learns only that the server is up.
const HEALTH: &str = "/grpc.health.v1.Health/";

pub struct Guard {
    pub port: Port,
    pub site: Site,
}

impl Guard {
    /// Calls `prove` if the caller is admitted.
    pub async fn answer(
        &self,
        mut request: Request<Incoming>,
        peer: SocketAddr,
        has_room: bool,
        prove: impl FnOnce(),
    ) -> Response {
        let headers = request.headers();
        // A page cannot make a browser send all of this.
        let is_grpc = request.version() == Version::HTTP_2
            && headers.get(header::CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
            && !headers.contains_key(header::ORIGIN);
        let admitted = if !has_room {
            let message = format!("the server has {} connections already", self.port.connections_max);
            Err(limits::exceeded(message).retryable(true))
        } else {
            let role = self.port.access.role(headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes));
            role.map(|role| {
                prove();
                request.extensions_mut().insert(Caller { role, peer: Some(peer) });
            })
        };
        if is_grpc { self.grpc(request, admitted).await } else { self.web(request, admitted).await }
    }

    async fn grpc(&self, request: Request<Incoming>, admitted: Result<(), Error>) -> Response {
        if let Err(error) = admitted
            && !(error.sqlstate() == SqlState::NOT_AUTHENTICATED && request.uri().path().starts_with(HEALTH))
        {
            return Status::from(error).into_http();
        }
        let Ok(response) = self.site.grpc.clone().call(request).await;
        match Status::from_header_map(response.headers()) {
            Some(status) if status.code() == Code::OutOfRange => reworded(status).into_http(),
            _ => response.map(Body::new),
        }
    }

    async fn web(&self, request: Request<Incoming>, admitted: Result<(), Error>) -> Response {
        let mut response = match (self.check_browser(&request), admitted) {
            (Err(objection), _) => (StatusCode::FORBIDDEN, objection).into_response(),
            (_, Ok(())) => self.site.web.clone().call(request).await.into_response(),
            (_, Err(error)) if error.sqlstate() != SqlState::NOT_AUTHENTICATED => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")).into_response()
            }
            (_, Err(error)) => {
                // The console's page holds no data, and asks for the token.
                let body = if (request.method(), request.uri().path()) == (&Method::GET, "/") {
                    self.site.web.clone().call(request).await.into_response()
                } else {
                    format!("{error}\n").into_response()
                };
                (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], body).into_response()
            }
        };
        let headers = response.headers_mut();
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    /// Keeps out other sites' pages, also one whose name has been pointed at this address.
    fn check_browser(&self, request: &Request<Incoming>) -> Result<(), &'static str> {
        let text = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let authority = request.uri().authority().cloned().or_else(|| text("host")?.parse::<Authority>().ok());
        let authority = authority.ok_or("the request names no host\n")?;
        let (host, path) = (authority.host().trim_matches(['[', ']']), request.uri().path());
        let is_ours = host.parse::<IpAddr>().is_ok()
            || self.port.hosts.iter().map(String::as_str).chain(["localhost"]).any(|it| it.eq_ignore_ascii_case(host));
        // Such a page has no token, and a scraper may know the server by any name.
        let is_scrape = path == "/metrics" && !self.port.access.is_open();
        if !is_ours && !is_scrape {
            return Err("the server does not go by that name; add it with --allow-host\n");
        }
        // Either scheme will do, since a proxy in front may add TLS.
        let is_same = |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| authority == rest);
        let follows_link = path == "/" && text("sec-fetch-dest") == Some("document");
        let is_foreign = matches!(text("sec-fetch-site"), Some("cross-site" | "same-site")) && !follows_link;
        if is_foreign || !text("origin").is_none_or(is_same) {
            return Err("requests from other origins are refused\n");
        }
        Ok(())
    }
}

/// Gives our code to tonic's refusal of a large message.
pub fn reworded(status: Status) -> Status {
    if status.code() == Code::OutOfRange { limits::request_too_large().into() } else { status }
}
