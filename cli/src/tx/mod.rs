//! `unanim tx`: what a coordinator knows of transactions. `node` has the commands that need none.

mod node;

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use unanim_coordinator::TransactionId;
use unanim_proto::v1::outcome_request::Of;
use unanim_proto::{Outcome, v1};

use crate::args::{Remote, Tx, TxAction, misuse, parse_id};
use crate::text::{complain, printable, say, table};

pub async fn run(Tx { action, addr, json, login }: Tx) -> Result<()> {
    let coordinator = login.at(&addr)?;
    match action {
        TxAction::List { node: None } => list(&coordinator, json).await,
        TxAction::List { node: Some(node) } => node::list(&login.at(&node)?, json).await,
        TxAction::Show { id } => show(&coordinator, id, json).await,
        TxAction::Outcome { id, key } => {
            let of = id.map(|id| Of::Transaction(id.to_string())).or(key.map(Of::IdempotencyKey));
            let answer = coordinator.call(v1::OutcomeRequest { of }).await?;
            if !json && !answer.reason.is_empty() {
                complain(&answer.reason);
            }
            report(json, outcome_json(&answer), &outcome(&answer))
        }
        TxAction::Rollback { id } => {
            coordinator.call(v1::AbortRequest { transaction: id.to_string() }).await.context(
                "only an open transaction can be rolled back; for one in doubt, see `unanim tx resolve --help`",
            )?;
            report(json, json!({"transaction": id.to_string(), "outcome": "rolled_back"}), "rolled back")
        }
        TxAction::Abandon { id, resource } => {
            coordinator.call(v1::AbandonRequest { transaction: id.to_string(), resource }).await?;
            let text = "abandoned: the transaction is listed as mixed until `unanim tx forget`";
            report(json, json!({"transaction": id.to_string(), "outcome": "mixed"}), text)
        }
        TxAction::Resolve { id, node: None, resource, commit, .. } => {
            coordinator
                .call(v1::ResolveRequest { resource: resource.unwrap_or_default(), branch: id.clone(), commit })
                .await?;
            report_forced(json, &id, commit)
        }
        TxAction::Resolve { id, node: Some(node), commit, .. } => {
            node::force(&login.at(&node)?, &id, commit, json).await
        }
        TxAction::Forget { id, node: Some(node) } => node::forget(&login.at(&node)?, &id, json).await,
        TxAction::Forget { id, node: None } => {
            let transaction = parse_id(&id).unwrap_or_else(|problem| misuse(&problem)).to_string();
            coordinator.call(v1::ForgetRequest { transaction: transaction.clone() }).await?;
            report(json, json!({"transaction": transaction, "forgotten": true}), "forgotten")
        }
    }
}

fn report(json: bool, value: Value, text: &str) -> Result<()> {
    Ok(if json { say(value) } else { say(text) }?)
}

fn report_forced(json: bool, id: &str, commit: bool) -> Result<()> {
    let (state, done) = if commit { ("forced_commit", "committed") } else { ("forced_rollback", "rolled back") };
    report(json, json!({"transaction": id, "state": state}), &format!("{done} there, by force"))
}

/// `TRANSACTION_STATE_IN_DOUBT` gives `in_doubt`.
fn word(constant: &str, prefix: &str) -> String {
    constant.trim_start_matches(prefix).to_lowercase()
}

fn branch_state(state: v1::BranchState) -> Option<String> {
    (state != v1::BranchState::Unspecified).then(|| word(state.as_str_name(), "BRANCH_STATE_"))
}

fn outcome(answer: &v1::OutcomeResponse) -> String {
    Outcome::from_message(answer.outcome).unwrap_or(Outcome::Unknown).to_string()
}

fn outcome_json(answer: &v1::OutcomeResponse) -> Value {
    let mut value = json!({"outcome": outcome(answer)});
    let protocol = word(answer.protocol().as_str_name(), "COMMIT_PROTOCOL_").replace("unspecified", "");
    for (name, text) in [("transaction", &answer.transaction), ("protocol", &protocol), ("reason", &answer.reason)] {
        if !text.is_empty() {
            value[name] = json!(text);
        }
    }
    value
}

fn state(status: &v1::TransactionStatus) -> String {
    word(status.state().as_str_name(), "TRANSACTION_STATE_")
}

fn status_json(status: &v1::TransactionStatus) -> Value {
    let branch = |it: &v1::BranchStatus| {
        let timeline: Value = it.timeline.iter().map(|it| json!({"event": it.name, "age_us": it.age_us})).collect();
        let statement = Some(&it.statement).filter(|sql| !sql.is_empty());
        json!({"resource": it.resource, "state": branch_state(it.state()), "timeline": timeline, "statement": statement})
    };
    json!({
        "transaction": status.transaction,
        "state": state(status),
        "age_ms": status.age_ms,
        "branches": status.branches.iter().map(branch).collect::<Vec<_>>(),
        "problem": Some(&status.problem).filter(|problem| !problem.is_empty()),
    })
}

fn print_statuses(transactions: &[v1::TransactionStatus], unreachable: &[String]) -> Result<()> {
    let branch = |it: &v1::BranchStatus| match branch_state(it.state()) {
        Some(state) => format!("{} ({state})", it.resource),
        None => it.resource.clone(),
    };
    let row = |it: &v1::TransactionStatus| {
        let age = humantime::format_duration(Duration::from_secs(it.age_ms / 1_000)).to_string();
        [it.transaction.clone(), state(it), age, it.branches.iter().map(branch).collect::<Vec<_>>().join(", ")]
    };
    if !transactions.is_empty() {
        say(table(&["transaction", "state", "age", "branches"], transactions.iter().map(row)))?;
    }
    for status in transactions.iter().filter(|it| !it.problem.is_empty()) {
        say(printable(format_args!("{}: {}", status.transaction, status.problem)))?;
    }
    unreachable.iter().for_each(|name| complain(format_args!("{name} did not answer, so its branches may be missing")));
    Ok(())
}

async fn list(coordinator: &Remote, json: bool) -> Result<()> {
    let v1::ListResponse { transactions, unreachable } = coordinator.call(v1::ListRequest {}).await?;
    if json {
        let transactions: Vec<_> = transactions.iter().map(status_json).collect();
        return Ok(say(json!({"transactions": transactions, "unreachable": unreachable}))?);
    }
    if transactions.is_empty() {
        say("no transaction is open, committing, in doubt or mixed")?;
    }
    print_statuses(&transactions, &unreachable)
}

async fn show(coordinator: &Remote, id: TransactionId, json: bool) -> Result<()> {
    let answer = coordinator.call(v1::OutcomeRequest { of: Some(Of::Transaction(id.to_string())) }).await?;
    let v1::ListResponse { mut transactions, unreachable } = coordinator.call(v1::ListRequest {}).await?;
    transactions.retain(|it| it.transaction == answer.transaction);
    let Value::Object(mut facts) = outcome_json(&answer) else { unreachable!("it is made as an object") };
    if json {
        facts.extend(transactions.iter().filter_map(|it| status_json(it).as_object().cloned()).flatten());
        return Ok(say(Value::Object(facts))?);
    }
    for (name, value) in facts {
        say(printable(format_args!("{name}: {}", value.as_str().unwrap_or_default())))?;
    }
    print_statuses(&transactions, &unreachable)?;
    for branch in transactions.iter().flat_map(|it| &it.branches).filter(|it| !it.timeline.is_empty()) {
        let event = |it: &v1::BranchEvent| format!("{} {:.1?} ago", it.name, Duration::from_micros(it.age_us));
        say(format_args!("{}: {}", branch.resource, branch.timeline.iter().map(event).collect::<Vec<_>>().join(", ")))?;
        if !branch.statement.is_empty() {
            say(printable(format_args!("  {}", branch.statement)))?;
        }
    }
    Ok(())
}
