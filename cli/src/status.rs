//! `unanim status`.

use serde_json::json;
use unanim_proto::{Xid, v1};

use crate::args::Status;
use crate::doctor;
use crate::text::{printable, say, table};

pub async fn run(args: Status) -> anyhow::Result<()> {
    let v1::StatusResponse { identity, active, committing, resources, mixed, findings, coordinators } =
        args.login.at(&args.addr)?.call(v1::StatusRequest::default()).await?;
    let in_doubt: u64 = resources.iter().map(|resource| resource.in_doubt).sum();
    let foreign = |it: &v1::ResourceStatus| -> Vec<String> {
        it.foreign
            .iter()
            .filter_map(|xid| Xid::from_message(Some(xid.clone())).ok())
            .map(|xid| xid.to_string())
            .collect()
    };
    if args.json {
        let resource = |it: &v1::ResourceStatus| {
            let problem = Some(&it.problem).filter(|problem| !problem.is_empty());
            json!({
                "name": it.name,
                "url": it.url,
                "reachable": it.reachable,
                "in_doubt": it.in_doubt,
                "foreign": foreign(it),
                "problem": problem,
                "findings": it.findings.iter().map(doctor::json).collect::<Vec<_>>(),
            })
        };
        let coordinator = |it: &v1::CoordinatorStatus| {
            let problem = Some(&it.problem).filter(|problem| !problem.is_empty());
            json!({"run": it.run, "address": it.address, "is_this": it.is_this, "problem": problem})
        };
        let resources: Vec<_> = resources.iter().map(resource).collect();
        say(json!({
            "identity": identity,
            "active": active,
            "committing": committing,
            "in_doubt": in_doubt,
            "mixed": mixed,
            "findings": findings.iter().map(doctor::json).collect::<Vec<_>>(),
            "coordinators": coordinators.iter().map(coordinator).collect::<Vec<_>>(),
            "resources": resources,
        }))?;
        return Ok(());
    }

    say(format_args!("coordinator {identity} at {}", args.addr))?;
    say(format_args!("transactions: {active} active, {committing} committing, {mixed} mixed"))?;
    findings.iter().try_for_each(|it| say(printable(format_args!("{}; {}", it.problem, it.fix))))?;
    if !coordinators.is_empty() {
        let row = |it: &v1::CoordinatorStatus| {
            let state = if it.problem.is_empty() { "up".to_owned() } else { format!("unreachable: {}", it.problem) };
            [it.address.clone(), it.run.to_string(), state]
        };
        say(table(&["coordinator", "run", "state"], coordinators.iter().map(row)))?;
    }
    let row = |it: &v1::ResourceStatus| {
        let count = |count: u64| if it.reachable { count.to_string() } else { "?".to_owned() };
        let is_blocked = it.findings.iter().any(|finding| finding.blocking);
        let state = if !it.reachable {
            "unreachable"
        } else if is_blocked {
            "blocked"
        } else {
            "up"
        };
        [it.name.clone(), it.url.clone(), state.to_owned(), count(it.in_doubt), count(it.foreign.len() as u64)]
    };
    say(table(&["resource", "url", "state", "in doubt", "foreign"], resources.iter().map(row)))?;
    for resource in &resources {
        let problem = Some(resource.problem.clone()).filter(|problem| !problem.is_empty());
        let branches = foreign(resource).into_iter().map(|xid| format!("another manager has prepared {xid}"));
        let findings = resource.findings.iter().map(|it| format!("{}; {}", it.problem, it.fix));
        for note in problem.into_iter().chain(findings).chain(branches) {
            say(printable(format_args!("{}: {note}", resource.name)))?;
        }
    }
    Ok(())
}
