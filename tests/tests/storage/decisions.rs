//! The local decision log, and its index.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::{
    Decision, DecisionLog, Ending, Entry, Lineage, LocalLog, OutcomeIndex, Protocol, Recorded, Replayed, Retention,
    SledIndex, TransactionId, Voter,
};
use unanim_host::Host;
use unanim_tests::sim::{MemoryIndex, SimDisk, SimHost};

use crate::for_seeds;

const RETENTION: Retention = Retention { age: Duration::from_secs(3600), count: 400, segment_bytes: 4 << 10 };

async fn open(disk: &SimDisk, host: &Arc<SimHost>, index: Arc<dyn OutcomeIndex>) -> (LocalLog, Replayed) {
    LocalLog::open(disk.handle(), host.clone(), || Ok(index), RETENTION).await.unwrap()
}

async fn decide(log: &LocalLog, host: &SimHost) -> Decision {
    let (voters, timestamp) = (vec![Voter { resource: "east".parse().unwrap(), identity: vec![1] }], host.wall_time());
    let id = TransactionId::new(log.lineage(), timestamp, 0);
    let decision = Decision { id, timestamp, voters, idempotency_key: Some(id.to_string()) };
    assert_eq!(log.decide(decision.clone()).await, Ok(None));
    tokio::time::sleep(Duration::from_millis(20)).await;
    decision
}

fn committed(timestamp: u64) -> Ending {
    Ending { commit: Some((Protocol::TwoPhase, timestamp)), mixed: false }
}

#[test]
fn outcomes_expire_by_count_but_a_pending_decision_never_does() {
    for_seeds(4, async |mut rng| {
        let (disk, host, index) = (SimDisk::new(&mut rng), SimHost::new(&mut rng), Arc::new(MemoryIndex::default()));
        let (log, _) = open(&disk, &host, index.clone()).await;
        let stuck = decide(&log, &host).await;
        let mut retired = Vec::new();
        for _ in 0..2_000 {
            retired.push(decide(&log, &host).await);
            log.retire(retired.last().unwrap().id);
        }
        log.close().await.unwrap();
        assert!(!disk.names().contains(&"wal/0000000000000020.log".to_owned()), "old segments stay");

        // With the index as it was, and with none.
        for index in [index, Arc::default()] {
            let (log, replayed) = open(&disk.power_cut(), &host, index).await;
            assert_eq!(
                (&replayed.pending[..], replayed.clock),
                (std::slice::from_ref(&stuck), retired[1_999].timestamp)
            );
            for decision in retired.iter().rev().take(400).chain([&stuck]) {
                assert_eq!(log.look_up(decision.id).await, Ok(Recorded::Ended(committed(decision.timestamp))));
            }
            assert_eq!(log.look_up_key(&retired[1_600].id.to_string()).await, Ok(Some(retired[1_600].id)));
            assert_eq!(log.look_up(retired[0].id).await, Ok(Recorded::Expired));
            assert_eq!(log.look_up_key(&retired[0].id.to_string()).await, Ok(None));
            assert_eq!(
                log.look_up(TransactionId::new(log.lineage(), host.wall_time(), 1)).await,
                Ok(Recorded::Nothing)
            );
        }
    });
}

#[tokio::test(start_paused = true)]
async fn outcomes_expire_by_age() {
    let mut rng = Rng::with_seed(0);
    let (disk, host) = (SimDisk::new(&mut rng), SimHost::new(&mut rng));
    let (log, _) = open(&disk, &host, Arc::new(MemoryIndex::default())).await;
    let first = decide(&log, &host).await;
    log.retire(first.id);
    for (minutes, expected) in [(58, Recorded::Ended(committed(first.timestamp))), (4, Recorded::Expired)] {
        tokio::time::sleep(Duration::from_secs(minutes * 60)).await;
        assert_eq!(log.look_up(first.id).await, Ok(expected));
    }
}

#[tokio::test]
async fn sled_finds_prunes_and_disowns() {
    let folder = tempfile::tempdir().unwrap();
    let entries = [1, 2, 3].map(|n| {
        let id = TransactionId::new(Lineage { identity: 7, incarnation: 0 }, n, 0);
        Entry { id, ending: committed(n), key: Some(n.to_string()), position: n }
    });
    let index = SledIndex::open(folder.path()).unwrap();
    assert_eq!(index.progress(7).unwrap(), None);
    index.add(7, &entries, 2).unwrap();
    index.prune(2).unwrap();
    assert_eq!(index.progress(7).unwrap(), Some(2));
    assert_eq!(entries.each_ref().map(|it| index.get(it.id).unwrap()), [None, None, Some(committed(3))]);
    assert_eq!(["1", "2", "3"].map(|key| index.get_by_key(key).unwrap()), [None, None, Some(entries[2].id)]);

    assert_eq!(index.progress(8).unwrap(), None);
    assert_eq!(index.get(entries[2].id).unwrap(), None);
}

#[test]
fn the_sled_index_takes_outcomes_in_any_order() {
    for_seeds(3, async |mut rng| {
        let folder = tempfile::tempdir().unwrap();
        let (index, mut model) = (SledIndex::open(folder.path()).unwrap(), std::collections::BTreeMap::new());
        let id = |time| TransactionId::new(Lineage { identity: 7, incarnation: 0 }, time, 0);
        for round in 1..=20 {
            // Some are late, and some replace an earlier one, so runs are merged and split.
            let times: std::collections::BTreeSet<_> = (0..200).map(|_| rng.u64(1..=round * 150)).collect();
            let entry = |time| Entry { id: id(time), ending: committed(round), key: None, position: round };
            index.add(7, &times.iter().copied().map(entry).collect::<Vec<_>>(), round).unwrap();
            model.extend(times.into_iter().map(|time| (time, round)));
        }
        index.prune(15).unwrap();
        let first_kept = *model.iter().find(|(_, round)| **round > 15).unwrap().0;
        for time in 0..3_100 {
            let expected = model.get(&time).filter(|_| time >= first_kept).map(|&round| committed(round));
            assert_eq!(index.get(id(time)).unwrap(), expected, "at {time}");
        }
    });
}
