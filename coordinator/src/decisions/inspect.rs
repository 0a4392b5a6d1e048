//! Reads a decision log that no coordinator has open. Everything here blocks.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use unanim_host::Timestamp;
use unanim_proto::Xid;
use unanim_wal::{Description, LogFiles};

use super::record::{self, Event, Record};
use super::{Decision, Ending, Roster};
use crate::{ResourceName, TransactionId};

fn decode(record: &[u8]) -> Result<Event, String> {
    Record::decode(record).map_err(|error| error.to_string())?.event.ok_or("a record is of an unknown kind".to_owned())
}

fn list<'a>(names: impl IntoIterator<Item = &'a ResourceName>) -> (&'static str, String) {
    ("resources", names.into_iter().map(|name| &**name).collect::<Vec<_>>().join(","))
}

/// A record's kind and its main facts, for people.
pub fn describe(record: &[u8]) -> Result<Description, String> {
    let id = |bytes: &[u8]| record::transaction_id(bytes).map(|id| ("transaction", id.to_string()));
    Ok(match decode(record)? {
        Event::Decided(decided) => {
            let Decision { id, timestamp, voters, idempotency_key } = decided.try_into()?;
            let facts = [("transaction", id.to_string()), ("timestamp", timestamp.to_string())];
            let more = [list(voters.iter().map(|voter| &voter.resource))];
            ("commit", facts.into_iter().chain(more).chain(idempotency_key.map(|key| ("key", key))).collect())
        }
        Event::Retired(bytes) => ("retire", vec![id(&bytes)?]),
        Event::Ended(ended) => {
            let outcome = if Ending::try_from(&ended)?.commit.is_some() { "committed" } else { "rolled_back" };
            ("end", vec![id(&ended.id)?, ("outcome", outcome.to_owned())])
        }
        Event::Contradicted(contradicted) => {
            let (id, mixed) = contradicted.read()?;
            ("mixed", vec![("transaction", id.to_string()), list(&mixed.resources)])
        }
        Event::Cleared(bytes) => ("clear", vec![id(&bytes)?]),
        Event::Checkpoint(checkpoint) => ("checkpoint", vec![("pending", checkpoint.pending.len().to_string())]),
        Event::Ceiling(ceiling) => ("ceiling", vec![("timestamp", ceiling.to_string())]),
        Event::Roster(members) => ("roster", vec![list(Roster::try_from(members)?.members.keys())]),
        Event::Seen(seen) => {
            let (name, standing) = seen.read()?;
            ("standing", vec![("resource", name.to_string()), ("reached", standing.landmark.position.to_string())])
        }
        Event::Incarnation(_) => ("restored", Vec::new()),
        Event::RestoreAccepted(()) => ("restore_accepted", Vec::new()),
        Event::Opened(()) => ("open", Vec::new()),
    })
}

/// The branches among these that the log decides, each with its commit timestamp or with none to roll back.
pub fn decided_in(log: &LogFiles, branches: Vec<Xid>) -> Result<Vec<(Xid, Option<Timestamp>)>, unanim_wal::Error> {
    let own = |xid: Xid| Some((TransactionId::of_branch(log.identity(), &xid)?, xid));
    let branches: Vec<_> = branches.into_iter().filter_map(own).collect();
    let (wanted, mut commits, mut incarnation) =
        (branches.iter().map(|(id, _)| *id).collect::<BTreeSet<_>>(), BTreeMap::new(), 0);
    log.read(log.start(), |_, record| {
        let decisions = match decode(record)? {
            Event::Decided(decided) => vec![decided],
            Event::Checkpoint(checkpoint) => {
                incarnation = checkpoint.incarnation;
                checkpoint.pending
            }
            Event::Incarnation(new) => {
                incarnation = new;
                Vec::new()
            }
            _ => Vec::new(),
        };
        for decided in decisions {
            let Decision { id, timestamp, .. } = decided.try_into()?;
            commits.extend(wanted.contains(&id).then_some((id, timestamp)));
        }
        Ok(())
    })?;
    let lineage = crate::Lineage { identity: log.identity(), incarnation };
    let known = branches.into_iter().filter(|(id, _)| commits.contains_key(id) || id.is_from(lineage));
    Ok(known.map(|(id, xid)| (xid, commits.get(&id).copied())).collect())
}
