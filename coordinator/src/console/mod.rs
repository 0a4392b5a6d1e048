//! The web console: one page with everything in it, and the two routes that it calls.

mod overview;

use std::sync::{Arc, LazyLock};

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use unanim_proto::v1::call_request::Request;
use unanim_proto::{Error, SqlState, v1};
use unanim_rpc::{Caller, Parts, Service};

use crate::{Connection, Coordinator};

const SCRIPT: &str = include_str!("console.js");
const STYLE: &str = include_str!("console.css");

static PAGE: LazyLock<String> =
    LazyLock::new(|| include_str!("console.html").replace("/* style */", STYLE).replace("/* script */", SCRIPT));

/// Only that script and that style run, nothing is loaded from elsewhere, and no other page may frame this one.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [script, style] = [SCRIPT, STYLE].map(|text| BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())));
    format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
});

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
enum Action {
    Rollback { transaction: String },
    Forget { transaction: String },
    Resolve { resource: String, branch: String, commit: bool },
}

pub fn routes(coordinator: Arc<Coordinator>) -> Router {
    let page = async || {
        ([(header::CONTENT_TYPE, "text/html; charset=utf-8"), (header::CONTENT_SECURITY_POLICY, &POLICY)], &**PAGE)
    };
    let overview = async |State(coordinator): State<Arc<Coordinator>>, Extension(caller)| {
        reply(StatusCode::OK, &overview::gather(&coordinator, caller).await)
    };
    Router::new()
        .route("/", get(page))
        .route("/api/overview", get(overview))
        .route("/api/action", post(act).layer(DefaultBodyLimit::max(4 << 10)))
        .with_state(coordinator)
}

fn reply(status: StatusCode, body: &Value) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

async fn act(
    State(coordinator): State<Arc<Coordinator>>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let fail = |status, error: Error| {
        reply(status, &json!({"error": {"sqlstate": error.sqlstate().as_str(), "message": error.message()}}))
    };
    let invalid = |status, message: String| fail(status, Error::new(SqlState::INVALID_ARGUMENT, message));
    // A form on another site cannot send this type.
    if !headers.get(header::CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"application/json")) {
        return invalid(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the body must be application/json".to_owned());
    }
    let request = match serde_json::from_slice(&body) {
        Ok(Action::Rollback { transaction }) => Request::Abort(v1::AbortRequest { transaction }),
        Ok(Action::Forget { transaction }) => Request::Forget(v1::ForgetRequest { transaction }),
        Ok(Action::Resolve { resource, branch, commit }) => {
            Request::Resolve(v1::ResolveRequest { resource, branch, commit })
        }
        Err(error) => return invalid(StatusCode::BAD_REQUEST, error.to_string()),
    };
    // As any call, it runs to its end also if the browser goes away.
    let call = Connection::unary(coordinator, caller).call(request, CancellationToken::new(), Parts::collected());
    match tokio::spawn(call).await {
        Ok(Ok(_)) => reply(StatusCode::OK, &json!({"ok": true})),
        Ok(Err(error)) if error.sqlstate() == SqlState::NOT_ALLOWED => fail(StatusCode::FORBIDDEN, error),
        Ok(Err(error)) => fail(StatusCode::CONFLICT, error),
        Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}
