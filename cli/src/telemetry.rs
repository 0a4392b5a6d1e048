//! Logs on standard error, and spans to an OTLP collector.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Context, Result};
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};
use unanim_rpc::trace::SPANS;

use crate::args::{LogFormat, Telemetry};

/// Sends the last spans when it is finished.
pub struct Exporter(Option<SdkTracerProvider>);

/// For a command that is no server.
pub fn start_quietly() {
    let filter = EnvFilter::try_from_env("UNANIM_LOG").unwrap_or_else(|_| EnvFilter::new("warn,sled=error"));
    let logs = fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logs.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();
}

/// It must be called within the runtime, on which the spans are sent.
pub fn start(service: &'static str, settings: &Telemetry) -> Result<Exporter> {
    // No level hides what operators have done.
    let filter = EnvFilter::new(format!("sled=error,{},unanim::audit=warn", settings.log));
    let shows_spans = ["debug", "trace"].iter().any(|level| settings.log.to_lowercase().contains(level));
    let logs = fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    let logs = logs.with_span_events(if shows_spans { FmtSpan::CLOSE } else { FmtSpan::NONE });
    let logs = match settings.log_format {
        LogFormat::Text => logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => logs.json().flatten_event(true).boxed(),
    };
    let provider = settings.otlp.as_deref().map(|url| provider(service, url, settings.otlp_sample)).transpose()?;
    let spans = provider.as_ref().map(|provider| {
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("unanim"));
        layer.with_location(false).with_threads(false).with_filter(Targets::new().with_target(SPANS, Level::DEBUG))
    });
    tracing_subscriber::registry().with(logs.with_filter(filter)).with(spans).init();
    Ok(Exporter(provider))
}

fn provider(service: &'static str, url: &str, percent: f64) -> Result<SdkTracerProvider> {
    let mut exporter = SpanExporter::builder().with_tonic();
    exporter = exporter.with_endpoint(if url.contains("://") { url.to_owned() } else { format!("http://{url}") });
    if url.starts_with("https://") {
        exporter = exporter.with_tls_config(ClientTlsConfig::new().with_webpki_roots());
    }
    let name = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| service.to_owned());
    Ok(SdkTracerProvider::builder()
        .with_batch_exporter(exporter.build().context("cannot use --otlp")?)
        .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(percent / 100.0))))
        .with_resource(Resource::builder().with_service_name(name).build())
        .build())
}

impl Exporter {
    pub fn finish(self) {
        let _ = self.0.map(|it| tokio::task::block_in_place(|| it.shutdown_with_timeout(Duration::from_secs(2))));
    }
}
