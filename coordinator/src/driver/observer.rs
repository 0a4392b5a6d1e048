//! Turns what a transaction does into its timeline, its spans and the coordinator's counters. It decides nothing.

use tokio::time::Instant;
use tracing::field::Empty;
use tracing::{Span, debug_span};
use unanim_proto::Outcome;
use unanim_rpc::trace::{self, Parent, SPANS};

use super::Driver;
use crate::metrics::PROTOCOLS;
use crate::protocol::{Effect, Input, Protocol, Success};
use crate::registry::{Milestone, Timeline};
use crate::{ResourceName, Result, TransactionId};

const STATEMENT_BYTES_KEPT: usize = 300;

pub struct Observer {
    span: Span,
    /// The caller's.
    parent: Parent,
    /// Empty if spans are off.
    branches: Vec<(ResourceName, Span)>,
    began: Instant,
    commit_asked: Option<Instant>,
    /// The one that the commit has tried so far.
    protocol: Option<Protocol>,
}

impl Observer {
    pub fn new(id: TransactionId, parent: Parent) -> Self {
        let span = debug_span!(target: SPANS, parent: None, "transaction", %id, trace_id = Empty, protocol = Empty, outcome = Empty);
        parent.iter().for_each(|parent| trace::adopt(&span, parent));
        Self { span, parent, branches: Vec::new(), began: Instant::now(), commit_asked: None, protocol: None }
    }

    fn branch(&self, resource: &ResourceName) -> Option<&Span> {
        self.branches.iter().find(|(name, _)| name == resource).map(|(_, span)| span)
    }
}

impl Driver {
    /// Returns the trace context for the statement.
    pub(super) fn observe_statement(&mut self, resource: &ResourceName, starts_branch: bool, sql: &str) -> String {
        let Observer { span, branches, .. } = &mut self.observer;
        if starts_branch && !span.is_disabled() {
            branches.push((resource.clone(), debug_span!(target: SPANS, parent: &*span, "branch", %resource)));
        }
        let end = (0..=sql.len().min(STATEMENT_BYTES_KEPT)).rfind(|&end| sql.is_char_boundary(end)).unwrap_or(0);
        self.update_entry(|owned| {
            if starts_branch {
                owned.branches.push(Timeline::new(resource.clone()));
            }
            let Some(branch) = owned.branch(resource) else { return };
            sql[..end].clone_into(&mut branch.statement);
            if starts_branch {
                branch.reach(Milestone::Started);
            }
            branch.reach(Milestone::Executing);
        });
        trace::traceparent(self.observer.branch(resource).unwrap_or(&Span::none()), self.observer.parent.as_ref())
    }

    pub(super) fn observe_input(&mut self, input: &Input) {
        match input {
            Input::Commit => self.observer.commit_asked = Some(Instant::now()),
            Input::Executed(resource, _) => self.reach(resource, Milestone::Executed),
            Input::Voted(resource, Ok(_)) => self.reach(resource, Milestone::Voted),
            Input::Delivered(voter, Ok(())) => self.reach(&voter.resource, Milestone::Committed),
            _ => {}
        }
    }

    pub(super) fn observe_effect(&mut self, effect: &Effect) {
        match effect {
            Effect::Prepare(resource) => {
                self.observer.protocol = Some(Protocol::TwoPhase);
                self.reach(resource, Milestone::Preparing);
            }
            Effect::CommitAlone(resource, _) => {
                self.observer.protocol = Some(Protocol::OnePhase);
                self.reach(resource, Milestone::Committing);
            }
            Effect::Deliver { voter, after: None, .. } => self.reach(&voter.resource, Milestone::Committing),
            Effect::Note(None) => {
                self.coordinator.counters.rollbacks.inc();
                self.observer.span.record("outcome", "rolled_back");
            }
            _ => {}
        }
    }

    pub(super) fn observe_answer(&self, answer: &Result<Success>) {
        let (Observer { span, began, commit_asked, protocol, .. }, counters) =
            (&self.observer, &self.coordinator.counters);
        let (protocol, outcome) = match answer {
            Ok(Success::Committed(protocol)) => (Some(*protocol), "committed"),
            Ok(Success::Pending(_)) => (Some(Protocol::TwoPhase), "committed"),
            Ok(Success::RepeatOf(_)) => (Some(Protocol::TwoPhase), "repeated"),
            Err(error) => match error.outcome() {
                Some(Outcome::RolledBack) => (*protocol, "rolled_back"),
                Some(Outcome::Mixed) => (*protocol, "mixed"),
                _ => (*protocol, "unknown"),
            },
        };
        let protocol = protocol.map_or("none", |protocol| PROTOCOLS[protocol as usize]);
        counters.commits.with_label_values(&[protocol, outcome]).inc();
        span.record("protocol", protocol).record("outcome", outcome);
        if let (Some(asked), "committed") = (commit_asked, outcome) {
            counters.commit_time.with_label_values(&[protocol]).observe(asked.elapsed().as_secs_f64());
            counters.transaction_time.observe(began.elapsed().as_secs_f64());
        }
    }

    fn reach(&self, resource: &ResourceName, milestone: Milestone) {
        if let Some(span) = self.observer.branch(resource) {
            tracing::debug!(target: SPANS, parent: span, "{}", milestone.name());
        }
        self.update_entry(|owned| owned.branch(resource).into_iter().for_each(|branch| branch.reach(milestone)));
    }
}
