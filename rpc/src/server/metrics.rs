//! `/metrics`, in the text format of Prometheus.

use std::sync::Arc;
use std::time::Duration;

use axum::http::header;
use axum::routing::get;
use prometheus::core::Collector;
use prometheus::{Counter, Gauge, Opts, Registry, TextEncoder};

use super::Site;

/// One scrape, which the servers behind a port fill in.
#[derive(Clone, Default)]
pub struct Metrics {
    registry: Registry,
    labels: Vec<(&'static str, String)>,
}

impl Metrics {
    /// The same scrape, with one more label on whatever is added through the result.
    pub fn labelled(&self, name: &'static str, value: &str) -> Self {
        let mut labelled = self.clone();
        labelled.labels.push((name, value.to_owned()));
        labelled
    }

    pub fn gauge(&self, name: &str, help: &str, value: f64) {
        self.add(&Gauge::with_opts(self.options(name, help)).inspect(|it| it.set(value)).expect("the name is valid"));
    }

    pub fn counter(&self, name: &str, help: &str, value: f64) {
        let counter = Counter::with_opts(self.options(name, help)).expect("the name is valid");
        counter.inc_by(value);
        self.add(&counter);
    }

    /// What both servers say of their log. `archive` is how many records that lacks, and whether it is failing.
    pub fn log(&self, prefix: &str, syncs: u64, sync_time: Duration, archive: Option<(u64, bool)>) {
        let name = |name| format!("{prefix}_{name}");
        self.counter(&name("log_syncs_total"), "Groups of records that were written and synced.", syncs as f64);
        self.counter(&name("log_sync_seconds_total"), "How long those took.", sync_time.as_secs_f64());
        if let Some((lag, is_failing)) = archive {
            self.gauge(&name("archive_lag_records"), "Durable records that the archive lacks.", lag as f64);
            self.gauge(&name("archive_failing"), "Whether the archive cannot be written.", is_failing.into());
        }
    }

    pub fn add(&self, collector: &(impl Collector + Clone + 'static)) {
        self.registry.register(Box::new(collector.clone())).expect("a metric is added once");
    }

    fn options(&self, name: &str, help: &str) -> Opts {
        self.labels.iter().fold(Opts::new(name, help), |options, (name, value)| options.const_label(*name, value))
    }
}

impl Site {
    pub fn with_metrics(self, report: impl Fn(&Metrics) + Send + Sync + 'static) -> Self {
        let report = Arc::new(report);
        let scrape = async move || {
            let metrics = Metrics::default();
            report(&metrics);
            let text = TextEncoder.encode_to_string(&metrics.registry.gather()).expect("every metric has a value");
            ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)
        };
        Self { web: self.web.route("/metrics", get(scrape)), ..self }
    }
}
