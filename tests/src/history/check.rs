//! Compares a history with the lists that it left.

use std::collections::{BTreeMap, BTreeSet};

use unanim_client::Outcome;

use super::graph::Graph;
use super::{Element, History, Key, Level, Lists, Op, Record, Violation};

fn broken(promise: u8, evidence: String) -> Result<(), Violation> {
    Err(Violation { promise, evidence })
}

/// For each key, who appended each of its elements.
type Writers = BTreeMap<Key, Vec<usize>>;

impl History {
    /// `lists` must have been read after every transaction had ended.
    pub fn check(&self, lists: &Lists) -> Result<(), Violation> {
        let writers = self.writers(lists)?;
        let mut landed = vec![0; self.0.len()];
        writers.values().flatten().for_each(|&writer| landed[writer] += 1);
        for (record, &landed) in self.0.iter().zip(&landed) {
            check_outcome(record, landed)?;
            check_reads(record, lists)?;
        }

        let mut order = Order::default();
        for (index, record) in self.0.iter().enumerate() {
            order.add(index, record, landed[index] > 0, lists, &writers);
        }
        if let Some(cycle) = order.graph.cycle() {
            return broken(7, format!("each of these must come before the next:{}", self.describe(&cycle)));
        }
        order.add_real_time(&self.0);
        order.graph.cycle().map_or(Ok(()), |cycle| {
            broken(6, format!("one of these missed a commit that had been acknowledged:{}", self.describe(&cycle)))
        })
    }

    fn writers(&self, lists: &Lists) -> Result<Writers, Violation> {
        let mut unseen = BTreeMap::new();
        for (index, record) in self.0.iter().enumerate() {
            unseen.extend(record.appends().map(|append| (append, index)));
        }
        let mut writers = Writers::new();
        for (&key, list) in lists {
            for &element in list {
                let evidence = || format!("list {key} holds {element} twice, or although it was undone: {list:?}");
                let writer = unseen.remove(&(key, element));
                writers
                    .entry(key)
                    .or_default()
                    .push(writer.ok_or_else(|| Violation { promise: 3, evidence: evidence() })?);
            }
        }
        Ok(writers)
    }

    fn describe(&self, cycle: &[Point]) -> String {
        let mut members: Vec<_> = cycle.iter().filter_map(Point::transaction).collect();
        members.dedup();
        members.iter().map(|&index| format!("\n  {:?}", self.0[index])).collect()
    }
}

fn check_outcome(record: &Record, landed: usize) -> Result<(), Violation> {
    let appends = record.appends().count();
    if (1..appends).contains(&landed) || record.told.contains(&Outcome::Mixed) {
        return broken(1, format!("{landed} of {appends} appends took effect: {record:?}"));
    }
    if record.acknowledged.is_some() && landed < appends {
        return broken(2, format!("an acknowledged commit is lost: {record:?}"));
    }
    let (untrue, truth) = if landed > 0 { (Outcome::RolledBack, "took") } else { (Outcome::Committed, "did not take") };
    if appends > 0 && record.told.contains(&untrue) {
        return broken(3, format!("this {truth} effect: {record:?}"));
    }
    Ok(())
}

/// What each read saw of other transactions. `None` if it lacks the transaction's own appends.
fn foreign_reads(record: &Record) -> impl Iterator<Item = (usize, Key, Option<&[Element]>)> {
    let mut own = Lists::new();
    record.ops.iter().enumerate().filter_map(move |(position, op)| match op {
        Op::Append(key, element) => {
            own.entry(*key).or_default().push(*element);
            None
        }
        Op::Read(key, list) => Some((position, *key, list.strip_suffix(own.get(key).map_or(&[][..], Vec::as_slice)))),
    })
}

fn check_reads(record: &Record, lists: &Lists) -> Result<(), Violation> {
    for (_, key, seen) in foreign_reads(record) {
        let last = lists.get(&key).map_or(&[][..], Vec::as_slice);
        match seen {
            None => return broken(7, format!("this missed its own append to list {key}: {record:?}")),
            Some(seen) if !last.starts_with(seen) => {
                return broken(
                    7,
                    format!("this read what never committed, or was lost, in {key} = {last:?}: {record:?}"),
                );
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// An instant whose place in time is not known, but is bound by others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Point {
    /// Of a transaction, and an operation in it.
    Op(usize, usize),
    Commit(usize),
    Acknowledgement(u64),
}

impl Point {
    fn of_op(index: usize, record: &Record, position: usize) -> Self {
        match record.level {
            Level::Serializable => Self::Commit(index),
            Level::Snapshot => Self::Op(index, 0),
            Level::PerStatement => Self::Op(index, position),
        }
    }

    fn transaction(&self) -> Option<usize> {
        if let Self::Op(index, _) | Self::Commit(index) = self { Some(*index) } else { None }
    }
}

/// Which instants must come before which. A cycle means that no order explains the history.
#[derive(Default)]
struct Order {
    graph: Graph<Point>,
    members: BTreeSet<usize>,
}

impl Order {
    fn add(&mut self, index: usize, record: &Record, has_landed: bool, lists: &Lists, writers: &Writers) {
        // One that did not commit may have lost its locks unawares, but a snapshot holds whatever follows.
        if !has_landed && record.acknowledged.is_none() && record.level != Level::Snapshot {
            return;
        }
        self.members.insert(index);
        let at = |position| Point::of_op(index, record, position);
        let points: Vec<_> = (0..record.ops.len()).map(at).chain([Point::Commit(index)]).collect();
        points.windows(2).filter(|pair| pair[0] != pair[1]).for_each(|pair| self.graph.add(pair[0], pair[1]));

        // An append sees the list as it is just before the element.
        let appends = record.ops.iter().enumerate().filter_map(|(position, op)| {
            let Op::Append(key, element) = op else { return None };
            Some((position, *key, lists.get(key)?.iter().position(|it| it == element)?))
        });
        let reads = foreign_reads(record).filter_map(|(position, key, seen)| Some((position, key, seen?.len())));
        for (position, key, length) in appends.chain(reads) {
            let writer = |place: usize| writers.get(&key)?.get(place).copied();
            if let Some(earlier) = length.checked_sub(1).and_then(writer) {
                let is_own_append = earlier == index && matches!(record.ops[position], Op::Append(..));
                if !is_own_append {
                    self.graph.add(Point::Commit(earlier), at(position));
                }
            }
            if let Some(later) = writer(length).filter(|&later| later != index) {
                self.graph.add(at(position), Point::Commit(later));
            }
        }
    }

    /// The acknowledgements form a chain, so that each transaction needs an edge from only the last before it.
    fn add_real_time(&mut self, records: &[Record]) {
        let writers = records.iter().enumerate().filter(|(_, record)| record.appends().next().is_some());
        let acknowledged: BTreeMap<_, _> =
            writers.filter_map(|(index, it)| Some(((it.client, it.acknowledged?), index))).collect();
        let last_before =
            |client, time| acknowledged.range((client, 0)..(client, time)).next_back().map(|(at, _)| at.1);
        for (&(client, time), &index) in &acknowledged {
            self.graph.add(Point::Commit(index), Point::Acknowledgement(time));
            if let Some(earlier) = last_before(client, time) {
                self.graph.add(Point::Acknowledgement(earlier), Point::Acknowledgement(time));
            }
        }
        for &index in &self.members {
            if let Some(time) = last_before(records[index].client, records[index].began) {
                self.graph.add(Point::Acknowledgement(time), Point::of_op(index, &records[index], 0));
            }
        }
    }
}
