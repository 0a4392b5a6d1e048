//! Spans that continue a trace from another process, by W3C trace context.
//!
//! They have the target [`SPANS`] and the level DEBUG, so they cost nothing unless they are logged or exported.

use std::collections::HashMap;

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

pub const SPANS: &str = "unanim::spans";
pub const HEADER: &str = "traceparent";

/// `None` unless `traceparent` is well-formed.
pub fn parse(traceparent: &str) -> Option<Context> {
    if traceparent.is_empty() {
        return None;
    }
    let headers = HashMap::from([(HEADER.to_owned(), traceparent.to_owned())]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
    context.span().span_context().is_valid().then(|| context.clone())
}

/// Makes a new span the child of a caller's, and fills in its field `trace_id`.
pub fn adopt(span: &Span, parent: &Context) {
    // That fails if spans are not exported.
    let _ = span.set_parent(parent.clone());
    span.record("trace_id", tracing::field::display(parent.span().span_context().trace_id()));
}

/// What to send on: the span if it is exported, or else the caller's. Empty if there is neither.
pub fn traceparent(span: &Span, parent: Option<&Context>) -> String {
    let own = (!span.is_disabled()).then(|| span.context()).filter(|it| it.span().span_context().is_valid());
    let Some(context) = own.as_ref().or(parent) else { return String::new() };
    let mut headers = HashMap::new();
    TraceContextPropagator::new().inject_context(context, &mut headers);
    headers.remove(HEADER).unwrap_or_default()
}

pub type Parent = Option<Context>;
