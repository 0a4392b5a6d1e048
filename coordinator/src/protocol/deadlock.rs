//! Finds the cycles in the wait-for graphs of several resources, joined where they share a global transaction.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;

use unanim_host::Timestamp;

use crate::{ResourceName, TransactionId};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Who {
    Global(TransactionId),
    /// A session of one resource, with its local transaction.
    Local(ResourceName, u64),
}

/// The younger sorts higher.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Party {
    pub began_at: Timestamp,
    pub who: Who,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub resource: ResourceName,
    /// The resource's number for the wait.
    pub wait: u64,
    pub waiter: Party,
    pub blocker: Party,
}

type Graph<'a> = BTreeMap<&'a Who, Vec<&'a Edge>>;

/// Cycles such that none is left once their youngest parties are gone. Each starts with the wait of its youngest.
pub fn cycles<'a>(edges: impl IntoIterator<Item = &'a Edge>) -> Vec<Vec<&'a Edge>> {
    let mut graph = Graph::new();
    edges.into_iter().for_each(|edge| graph.entry(&edge.waiter.who).or_default().push(edge));
    let mut cycles = Vec::new();
    while let Some(member) = member_of_a_cycle(&mut graph) {
        let mut cycle = shortest_cycle(&graph, member);
        let youngest = (0..cycle.len()).max_by_key(|&index| &cycle[index].waiter).unwrap_or(0);
        cycle.rotate_left(youngest);
        graph.remove(&cycle[0].waiter.who);
        cycles.push(cycle);
    }
    cycles
}

/// Searches depth first, and removes from the graph whatever turns out to lead to no cycle.
fn member_of_a_cycle<'a>(graph: &mut Graph<'a>) -> Option<&'a Who> {
    let (mut path, mut on_path) = (Vec::new(), BTreeSet::new());
    loop {
        let Some(&waiter) = path.last() else {
            let first = *graph.keys().next()?;
            path.push(first);
            on_path.insert(first);
            continue;
        };
        match graph[waiter].last().map(|edge| &edge.blocker.who) {
            Some(blocker) if on_path.contains(blocker) => return Some(blocker),
            Some(blocker) if graph.contains_key(blocker) => {
                path.push(blocker);
                on_path.insert(blocker);
            }
            Some(_) => drop(graph.get_mut(waiter).and_then(Vec::pop)),
            None => {
                graph.remove(waiter);
                on_path.remove(waiter);
                path.pop();
            }
        }
    }
}

/// Searches breadth first, so that it blames no bystander.
fn shortest_cycle<'a>(graph: &Graph<'a>, member: &'a Who) -> Vec<&'a Edge> {
    let (mut reached_by, mut frontier) = (BTreeMap::<_, &Edge>::new(), VecDeque::from([member]));
    while !reached_by.contains_key(member) {
        let waiter = frontier.pop_front().expect("a cycle leads back to its member");
        for &edge in graph.get(waiter).into_iter().flatten() {
            reached_by.entry(&edge.blocker.who).or_insert_with(|| {
                frontier.push_back(&edge.blocker.who);
                edge
            });
        }
    }
    let before = |edge: &&'a Edge| (edge.waiter.who != *member).then(|| reached_by[&edge.waiter.who]);
    let mut cycle: Vec<_> = std::iter::successors(Some(reached_by[member]), before).collect();
    cycle.reverse();
    cycle
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Global(id) => write!(f, "transaction {id}"),
            Self::Local(_, session) => write!(f, "session {session}"),
        }
    }
}

impl fmt::Display for Edge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} waits on {} for {}", self.waiter.who, self.resource, self.blocker.who)
    }
}
