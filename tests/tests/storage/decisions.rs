//! The local decision log, and its index.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::{
    Decision, DecisionLog, LocalLog, OutcomeIndex, Replayed, Retention, SledIndex, TransactionId, Voter,
};
use unanim_tests::sim::{MemoryIndex, SimDisk, SimHost};

use crate::for_seeds;

const RETENTION: Retention = Retention { age: Duration::from_secs(3600), count: 400, segment_bytes: 4 << 10 };

async fn open(disk: &SimDisk, host: &Arc<SimHost>, index: Arc<dyn OutcomeIndex>) -> (LocalLog, Replayed) {
    LocalLog::open(disk.handle(), host.clone(), || Ok(index), RETENTION).await.unwrap()
}

async fn decide(log: &LocalLog, host: &SimHost, timestamp: u64) -> Decision {
    let voters = vec![Voter { resource: "east".parse().unwrap(), identity: vec![1] }];
    let decision = Decision { id: TransactionId::new(host), timestamp, voters };
    log.decide(decision.clone()).await.unwrap();
    tokio::time::sleep(Duration::from_millis(20)).await;
    decision
}

#[test]
fn outcomes_expire_by_count_but_a_pending_decision_never_does() {
    for_seeds(4, async |mut rng| {
        let (disk, host, index) = (SimDisk::new(&mut rng), SimHost::new(&mut rng), Arc::new(MemoryIndex::default()));
        let (log, _) = open(&disk, &host, index.clone()).await;
        let stuck = decide(&log, &host, 1).await;
        let mut retired = Vec::new();
        for timestamp in 2..2_000 {
            retired.push(decide(&log, &host, timestamp).await);
            log.retire(retired.last().unwrap().id);
        }
        log.close().await.unwrap();
        assert!(!disk.names().contains(&"wal/0000000000000020.log".to_owned()), "old segments stay");

        // With the index as it was, and with none.
        for index in [index, Arc::default()] {
            let (log, replayed) = open(&disk.power_cut(), &host, index).await;
            assert_eq!((&replayed.pending[..], replayed.clock), (std::slice::from_ref(&stuck), 1_999));
            for decision in retired.iter().rev().take(400).chain([&stuck]) {
                assert_eq!(log.committed_at(decision.id).await.unwrap(), Some(decision.timestamp));
            }
            assert_eq!(log.committed_at(retired[0].id).await.unwrap(), None);
            assert_eq!(log.committed_at(TransactionId::new(&*host)).await.unwrap(), None);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn outcomes_expire_by_age() {
    let mut rng = Rng::with_seed(0);
    let (disk, host) = (SimDisk::new(&mut rng), SimHost::new(&mut rng));
    let (log, _) = open(&disk, &host, Arc::new(MemoryIndex::default())).await;
    let first = decide(&log, &host, 1).await;
    log.retire(first.id);
    for (minutes, expected) in [(58, Some(1)), (4, None)] {
        tokio::time::sleep(Duration::from_secs(minutes * 60)).await;
        decide(&log, &host, 2).await;
        tokio::time::sleep(Duration::from_secs(30)).await;
        assert_eq!(log.committed_at(first.id).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn sled_finds_prunes_and_disowns() {
    let (folder, host) = (tempfile::tempdir().unwrap(), SimHost::new(&mut Rng::with_seed(0)));
    let mut ids = [(); 3].map(|()| TransactionId::new(&*host));
    ids.sort();
    let index = SledIndex::open(folder.path()).unwrap();
    assert_eq!(index.progress(7).unwrap(), None);
    index.add(7, &[(ids[0], 10, 1), (ids[1], 20, 2), (ids[2], 30, 3)], 2).unwrap();
    index.prune(2).unwrap();
    assert_eq!(index.progress(7).unwrap(), Some(2));
    assert_eq!(ids.map(|id| index.get(id).unwrap()), [None, None, Some(30)]);

    assert_eq!(index.progress(8).unwrap(), None);
    assert_eq!(index.get(ids[2]).unwrap(), None);
}
