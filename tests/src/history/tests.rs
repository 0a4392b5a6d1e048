//! That the checker finds each anomaly, and only at the levels that forbid it.

use unanim_client::Outcome;

use super::Level::{PerStatement, Serializable, Snapshot};
use super::Op::{Append, Read};
use super::{Element, History, Level, Op, Record};

/// All such transactions overlap in time.
fn committed(level: Level, ops: &[Op]) -> Record {
    Record {
        id: None,
        client: 0,
        level,
        ops: ops.to_vec(),
        began: 0,
        acknowledged: Some(1),
        told: vec![Outcome::Committed],
    }
}

fn told(outcome: Outcome, ops: &[Op]) -> Record {
    Record { acknowledged: None, told: vec![outcome], ..committed(Serializable, ops) }
}

/// The promise that is broken, if the lists 0 and 1 end like this.
fn verdict(records: &[Record], lists: [&[Element]; 2]) -> Option<u8> {
    let lists = (0..).zip(lists.map(<[_]>::to_vec)).collect();
    History(records.to_vec()).check(&lists).err().map(|violation| violation.promise)
}

fn is_refused_at_each_level(transactions: &[&[Op]], lists: [&[Element]; 2]) -> [bool; 3] {
    [PerStatement, Snapshot, Serializable].map(|level| {
        let records: Vec<_> = transactions.iter().map(|ops| committed(level, ops)).collect();
        verdict(&records, lists).inspect(|&promise| assert_eq!(promise, 7)).is_some()
    })
}

#[test]
fn a_serial_history_passes() {
    let first = [Read(0, vec![]), Append(0, 1), Append(0, 2), Read(0, vec![1, 2])];
    let second = [Append(0, 3), Read(0, vec![1, 2, 3]), Append(1, 4)];
    assert_eq!(is_refused_at_each_level(&[&first, &second], [&[1, 2, 3], &[4]]), [false; 3]);
}

#[test]
fn every_level_refuses_these() {
    let refused = |transactions: &[&[Op]], lists| assert_eq!(is_refused_at_each_level(transactions, lists), [true; 3]);
    // A cycle of writes, a circular flow, an intermediate read, a missed own append, and a read of one's own future.
    refused(&[&[Append(0, 1), Append(1, 2)], &[Append(0, 3), Append(1, 4)]], [&[1, 3], &[4, 2]]);
    refused(&[&[Append(0, 1), Read(1, vec![2])], &[Append(1, 2), Read(0, vec![1])]], [&[1], &[2]]);
    refused(&[&[Append(0, 1), Append(0, 2)], &[Read(0, vec![1])]], [&[1, 2], &[]]);
    refused(&[&[Append(0, 1), Read(0, vec![])]], [&[1], &[]]);
    refused(&[&[Read(0, vec![1]), Append(0, 1)]], [&[1], &[]]);
}

#[test]
fn read_skew_and_lost_updates_need_a_snapshot() {
    let skew: [&[Op]; 2] = [&[Append(0, 1), Append(1, 2)], &[Read(0, vec![]), Read(1, vec![2])]];
    assert_eq!(is_refused_at_each_level(&skew, [&[1], &[2]]), [false, true, true]);
    let blind: [&[Op]; 2] = [&[Read(0, vec![]), Append(0, 1)], &[Read(0, vec![]), Append(0, 2)]];
    assert_eq!(is_refused_at_each_level(&blind, [&[1, 2], &[]]), [false, true, true]);
}

#[test]
fn only_serializable_refuses_write_skew() {
    let skew: [&[Op]; 2] = [&[Read(0, vec![]), Append(1, 1)], &[Read(1, vec![]), Append(0, 2)]];
    assert_eq!(is_refused_at_each_level(&skew, [&[2], &[1]]), [false, false, true]);
}

#[test]
fn outcomes_must_be_whole_lasting_and_true() {
    let both = [Append(0, 1), Append(1, 2)];
    assert_eq!(verdict(&[told(Outcome::Unknown, &both)], [&[1], &[2]]), None);
    assert_eq!(verdict(&[told(Outcome::Unknown, &both)], [&[], &[]]), None);
    assert_eq!(verdict(&[told(Outcome::Unknown, &both)], [&[1], &[]]), Some(1));
    assert_eq!(verdict(&[committed(Serializable, &both)], [&[], &[]]), Some(2));
    assert_eq!(verdict(&[told(Outcome::RolledBack, &both)], [&[1], &[2]]), Some(3));
    assert_eq!(verdict(&[told(Outcome::Committed, &both)], [&[], &[]]), Some(3));
    assert_eq!(verdict(&[committed(Serializable, &both)], [&[1, 1], &[2]]), Some(3));
}

#[test]
fn an_aborted_read_is_refused() {
    let records = [told(Outcome::RolledBack, &[Append(0, 1)]), committed(PerStatement, &[Read(0, vec![1])])];
    assert_eq!(verdict(&records, [&[], &[]]), Some(7));
}

#[test]
fn a_stale_read_is_refused_only_if_it_began_after_the_acknowledgement() {
    for (began, promise) in [(0, None), (2, Some(6))] {
        let reader = Record { began, acknowledged: Some(3), ..committed(Snapshot, &[Read(0, vec![])]) };
        assert_eq!(verdict(&[committed(Serializable, &[Append(0, 1)]), reader], [&[1], &[]]), promise);
    }
}
