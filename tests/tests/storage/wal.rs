use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use unanim_tests::sim::{Fault, SimDisk};
use unanim_wal::{Disk, Error, Landmark, Lsn, Options, Recovery, Role, Wal};

use crate::for_seeds;

const FIRST_SEGMENT: &str = "wal/0000000000000001.log";

fn open_from(disk: &SimDisk, from: Lsn) -> Result<(Wal, Vec<Vec<u8>>), Error> {
    let log = Recovery::open(disk.handle(), Options { role: Role::Node, fresh_identity: 7, segment_bytes: 400 })?;
    let mut records = Vec::new();
    let wal = log.replay(from, |end, record| {
        records.push(record.to_vec());
        assert_eq!(end, from + records.len() as u64);
        Ok(())
    })?;
    Ok((wal, records))
}

fn open(disk: &SimDisk) -> Result<(Wal, Vec<Vec<u8>>), Error> {
    open_from(disk, 0)
}

fn record(number: u64) -> Vec<u8> {
    format!("record {number};").repeat(1 + number as usize % 4).into_bytes()
}

/// A log of one group for each record, not yet sealed.
async fn filled(count: u64) -> (SimDisk, Wal) {
    let disk = SimDisk::new(&mut Rng::with_seed(0));
    let (wal, _) = open(&disk).unwrap();
    for number in 0..count {
        wal.sync(wal.append(&record(number))).await.unwrap();
    }
    (disk, wal)
}

/// The first segment, up to the end of its last group.
fn without_zeros(disk: &SimDisk) -> Vec<u8> {
    let mut bytes = disk.read(FIRST_SEGMENT);
    while bytes.pop_if(|byte| *byte == 0).is_some() {}
    bytes
}

fn segments(disk: &SimDisk) -> Vec<String> {
    disk.names().into_iter().filter(|name| name.starts_with("wal/")).collect()
}

#[test]
fn whatever_was_synced_or_replayed_survives_every_later_fault() {
    for_seeds(300, async |mut rng| {
        let mut disk = SimDisk::new(&mut rng);
        let (mut written, mut certain, mut from) = (Vec::<Vec<u8>>::new(), 0, 0);
        for _ in 0..8 {
            disk.plan(rng.u64(..40), rng.choice([Fault::Crash, Fault::Full, Fault::FailedSync]).unwrap());
            match open_from(&disk, from as u64) {
                Ok((wal, records)) => {
                    assert!(from + records.len() >= certain, "a synced record is lost");
                    assert_eq!(records, written[from..from + records.len()]);
                    certain = from + records.len();
                    written.truncate(certain);
                    for _ in 0..rng.usize(..20) {
                        written.push(
                            std::iter::repeat_with(|| rng.u8(..))
                                .take(Rng::with_seed(written.len() as u64).usize(..700))
                                .collect(),
                        );
                        let end = wal.append(written.last().unwrap());
                        if rng.bool() && wal.sync(end).await.is_ok() {
                            certain = end as usize;
                        }
                        if rng.u8(..10) == 0 {
                            from = rng.usize(from..=certain);
                            wal.discard_before(from as u64);
                        }
                    }
                }
                Err(error) => assert!(matches!(error, Error::Io { .. }), "{error}"),
            }
            disk = if rng.bool() { disk.kill() } else { disk.power_cut() };
        }
    });
}

#[tokio::test(start_paused = true)]
async fn every_flipped_bit_in_a_sealed_log_is_refused_by_name_or_harmless() {
    let (disk, wal) = filled(16).await;
    // The timer seals it.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let disk = disk.kill();
    drop(wal);
    let (names, mut harmless) = (disk.names(), 0);
    assert!(names.len() > 3, "{names:?}");
    for name in &names {
        for (offset, bit) in (0..disk.read(name).len() * 8).map(|bit| (bit / 8, bit % 8)) {
            let damaged = disk.kill();
            damaged.damage(name, |bytes| bytes[offset] ^= 1 << bit);
            match open(&damaged).map(|(_, records)| records) {
                Ok(records) => {
                    assert_eq!(records, (0..16).map(record).collect::<Vec<_>>(), "{name} at {offset}");
                    harmless += 1;
                }
                Err(Error::Damaged { path, offset: at, .. }) => assert!(path == *name && at <= offset as u64),
                Err(error) => assert!(matches!(&error, Error::NewerFormat { path, .. } if path == name), "{error}"),
            }
        }
    }
    assert_eq!(harmless, 8 * (24 + disk.read("synced").len()), "only the seal and the mark, which back each other up");
}

#[tokio::test(start_paused = true)]
async fn a_torn_tail_is_cut_and_kept_aside() {
    let (disk, _wal) = filled(3).await;
    let disk = disk.kill();
    let whole = without_zeros(&disk);
    disk.damage(FIRST_SEGMENT, |bytes| bytes.truncate(whole.len() - 5));
    let (wal, records) = open(&disk).unwrap();
    assert_eq!(records, [record(0), record(1)]);

    let kept = disk.names().into_iter().find(|name| name.starts_with("torn/")).unwrap();
    assert!(whole[..whole.len() - 5].ends_with(&disk.read(&kept)));
    wal.sync(wal.append(b"next")).await.unwrap();
    assert_eq!(open(&disk.power_cut()).unwrap().1, [record(0), record(1), b"next".to_vec()]);
}

#[tokio::test(start_paused = true)]
async fn zeros_that_were_written_ahead_are_no_tear_and_go_with_the_seal() {
    let (disk, wal) = filled(4).await;
    let length = without_zeros(&disk).len();
    assert!(disk.read(FIRST_SEGMENT).len() > length + 24);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(disk.read(FIRST_SEGMENT).len(), length + 24);
    drop(wal);

    let disk = filled(4).await.0.power_cut();
    assert_eq!(open(&disk).unwrap().1, (0..4).map(record).collect::<Vec<_>>());
    assert!(!disk.names().iter().any(|name| name.starts_with("torn/")));
}

/// One bad block can take several groups and their seal, and leave what looks like a tear or a clean end.
#[tokio::test(start_paused = true)]
async fn losing_the_end_of_a_log_is_damage() {
    let (disk, wal) = filled(4).await;
    let unsealed = disk.kill();
    drop(wal);
    let sealed = unsealed.kill();
    open(&sealed).unwrap().0.close().await.unwrap();
    for (disk, forgiven) in [(unsealed, 24 + 4 + record(3).len()), (sealed.power_cut(), 24)] {
        let size = without_zeros(&disk).len();
        for kept in 48..size - forgiven {
            for length in [kept, size] {
                let disk = disk.kill();
                disk.damage(FIRST_SEGMENT, |bytes| {
                    bytes.truncate(kept);
                    bytes.resize(length, 0);
                });
                assert!(matches!(open(&disk), Err(Error::Damaged { .. })), "{kept} of {size} bytes");
            }
        }
    }
}

/// Recovery acts on the last group, so damage to it can no longer be waved through as a tear.
#[tokio::test(start_paused = true)]
async fn opening_seals_the_last_group() {
    let (disk, _wal) = filled(3).await;
    let disk = disk.kill();
    let last_byte = without_zeros(&disk).len() - 1;
    open(&disk).unwrap();
    let disk = disk.power_cut();
    disk.damage(FIRST_SEGMENT, |bytes| bytes[last_byte] ^= 1);
    assert!(matches!(open(&disk), Err(Error::Damaged { .. })));
}

#[tokio::test(start_paused = true)]
async fn any_missing_file_is_refused() {
    let (disk, wal) = filled(16).await;
    wal.close().await.unwrap();
    for name in disk.names().into_iter().filter(|name| name != "synced" && name != "history") {
        let disk = disk.kill();
        disk.remove(&name).unwrap();
        assert!(matches!(open(&disk), Err(Error::Missing { path, .. }) if path == name), "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_without_its_history_keeps_its_records_and_judges_a_landmark_by_its_position() {
    let (disk, wal) = filled(16).await;
    let landmark = wal.landmark(wal.end());
    assert!(wal.has(landmark));
    wal.close().await.unwrap();
    let disk = disk.kill();
    disk.remove("history").unwrap();
    let (wal, records) = open(&disk).unwrap();
    let later = Landmark { position: landmark.position + 1, ..landmark };
    assert_eq!((records.len(), wal.has(landmark), wal.has(later)), (16, true, false));
}

#[tokio::test(start_paused = true)]
async fn segments_that_nothing_needs_are_removed() {
    let (disk, wal) = filled(40).await;
    let before = segments(&disk).len();
    wal.discard_before(30);
    wal.close().await.unwrap();
    let disk = disk.power_cut();
    assert!(segments(&disk).len() < before / 2, "{:?}", disk.names());
    assert_eq!(open_from(&disk, 30).unwrap().1, (30..40).map(record).collect::<Vec<_>>());
    assert!(matches!(open(&disk), Err(Error::Missing { .. })));
}

#[tokio::test(start_paused = true)]
async fn concurrent_writers_share_a_sync_and_an_unforced_record_gets_one() {
    let (disk, wal) = filled(0).await;
    let before = disk.syncs();
    let synced = join_all((0..100).map(async |_| wal.sync(wal.append(b"x")).await)).await;
    assert!(synced.iter().all(Result::is_ok));
    assert_eq!(disk.syncs() - before, 1);

    wal.durable(wal.append(b"lazy")).await.unwrap();
    assert_eq!(open(&disk.power_cut()).unwrap().1.len(), 101);
}

#[tokio::test(start_paused = true)]
async fn an_idle_log_stops_syncing() {
    let (disk, _wal) = filled(1).await;
    let before = disk.syncs();
    tokio::time::sleep(Duration::from_secs(3600)).await;
    assert_eq!(disk.syncs() - before, 2, "just the seal and the mark");
}

#[tokio::test(start_paused = true)]
async fn after_one_failure_nothing_more_is_accepted() {
    for fault in [Fault::Full, Fault::FailedSync] {
        let (disk, wal) = filled(1).await;
        disk.plan(0, fault);
        assert!(wal.sync(wal.append(b"first")).await.is_err());
        assert!(wal.sync(wal.append(b"second")).await.is_err());
        assert!(wal.close().await.is_err());
        assert!(!open(&disk.kill()).unwrap().1.contains(&b"second".to_vec()));
    }
}
