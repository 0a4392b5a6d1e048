//! `unanim doctor`: the checks that a coordinator runs at its start, on demand.

use std::process::ExitCode;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::timeout;
use unanim_proto::{Error, SqlState, v1};

use crate::args::{Doctor, Resources, Status, parse_resources};
use crate::text::{printable, say};

const ANSWER_WITHIN: Duration = Duration::from_secs(15);

pub async fn run(args: Doctor) -> anyhow::Result<ExitCode> {
    let Status { addr, login, .. } = &args.status;
    let mut resources = match parse_resources(&args.resources, &login.options()?) {
        named if !named.is_empty() => check(named).await,
        _ => login.at(addr)?.call(v1::StatusRequest { brief: false, thorough: true }).await?.resources,
    };
    for resource in resources.iter_mut().filter(|it| !it.reachable) {
        let fix =
            "check that the server is running, and the address, user, password and database in its URL".to_owned();
        let problem = resource.problem.clone();
        resource.findings.push(v1::Finding { check: "connection".to_owned(), blocking: true, problem, fix });
    }
    let is_fit = |resource: &v1::ResourceStatus| resource.findings.iter().all(|it| !it.blocking);
    let all_are_fit = resources.iter().all(is_fit);
    if args.status.json {
        let resource = |it: &v1::ResourceStatus| {
            let findings: Vec<_> = it.findings.iter().map(json).collect();
            json!({"name": it.name, "url": it.url, "ok": is_fit(it), "findings": findings})
        };
        say(json!({"ok": all_are_fit, "resources": resources.iter().map(resource).collect::<Vec<_>>()}))?;
    } else {
        for it in &resources {
            say(printable(format_args!(
                "{} at {}: {}",
                it.name,
                it.url,
                if is_fit(it) { "ready" } else { "not ready" }
            )))?;
            for finding in &it.findings {
                say(printable(format_args!("  {}: {}", level(finding), finding.problem)))?;
                say(printable(format_args!("    fix: {}", finding.fix)))?;
            }
        }
    }
    Ok(if all_are_fit { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn check(resources: Resources) -> Vec<v1::ResourceStatus> {
    let checks = resources.into_iter().map(async |(name, participant)| {
        let mut status = v1::ResourceStatus { name: name.to_string(), url: participant.url(), ..Default::default() };
        let late = |_| Err(Error::new(SqlState::UNREACHABLE, format!("no answer in {ANSWER_WITHIN:?}")));
        match timeout(ANSWER_WITHIN, participant.check()).await.unwrap_or_else(late) {
            Ok(findings) => (status.reachable, status.findings) = (true, findings),
            Err(error) => status.problem = error.message().to_owned(),
        }
        status
    });
    join_all(checks).await
}

fn level(finding: &v1::Finding) -> &'static str {
    if finding.blocking { "error" } else { "warning" }
}

pub fn json(finding: &v1::Finding) -> serde_json::Value {
    json!({"check": finding.check, "level": level(finding), "problem": finding.problem, "fix": finding.fix})
}
