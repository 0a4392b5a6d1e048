//! A log's framing, and behind valid checksums the records of a node and of a coordinator.
//!
//! The first byte of an input says which. Records follow it, each after a byte that gives its length.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use unanim_coordinator::{Coordinator, LocalLog};
use unanim_proto::v1;
use unanim_resource_manager::Node;
use unanim_wal::{Options, Recovery, Role, Wal};

use crate::PATIENCE;
use crate::sim::{COORDINATOR, Direct, MemoryIndex, SimDisk, SimHost, World};

const SEGMENT: &str = "wal/0000000000000001.log";
const ROLES: [Role; 2] = [Role::Node, Role::Coordinator];

fn on_a_paused_clock<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(work)
}

fn open(disk: &SimDisk, role: Role) -> Result<(Wal, Vec<Vec<u8>>), unanim_wal::Error> {
    let log = Recovery::open(disk.handle(), Options { role, fresh_identity: 7, segment_bytes: 1 << 20 })?;
    let (start, mut records) = (log.start(), Vec::new());
    let wal = log.replay(start, |_, record| {
        records.push(record.to_vec());
        Ok(())
    })?;
    Ok((wal, records))
}

/// The logs of a real cluster, with commits of each kind.
pub fn samples() -> Vec<Vec<u8>> {
    on_a_paused_clock(async {
        let mut world = World::new(&mut Rng::with_seed(0));
        (world.node_options, world.retention.segment_bytes) = (Default::default(), 1 << 20);
        let (world, insert) = (world.with(&["CREATE TABLE t (id INT)"]).await, "INSERT INTO t VALUES (1)");
        for nodes in [&["east", "west"][..], &["east"], &["east", "north"]] {
            let statements: Vec<_> = nodes.iter().map(|&node| (node, insert)).collect();
            world.caller().started(&statements).await.commit().await.unwrap();
        }
        tokio::time::sleep(Duration::from_secs(500)).await;
        let sample = |kind: usize, server: usize| {
            let (_, records) = open(&world.disks[server].kill(), ROLES[kind]).unwrap();
            let counted = |record: &Vec<u8>| Some([&[u8::try_from(record.len()).ok()?], &record[..]].concat());
            [vec![kind as u8], records.iter().filter_map(counted).collect::<Vec<_>>().concat()].concat()
        };
        vec![sample(0, 0), sample(1, COORDINATOR), b"\x02\x00\x40\x01\x00\x60\xFF".to_vec()]
    })
}

pub fn check(input: &[u8]) {
    let Some((kind, rest)) = input.split_first() else { return };
    let mut rng = Rng::with_seed(0);
    let disk = SimDisk::new(&mut rng);
    let checking = async {
        match ROLES.get(usize::from(kind % 3)) {
            Some(&role) => recover_from(disk, role, rest, SimHost::new(&mut rng)).await,
            None => damage(disk, rest).await,
        }
    };
    on_a_paused_clock(async { tokio::time::timeout(PATIENCE, checking).await.expect("it hangs") });
}

/// The server must start or refuse to, but not panic.
async fn recover_from(disk: SimDisk, role: Role, mut records: &[u8], host: Arc<SimHost>) {
    let (wal, _) = open(&disk, role).unwrap();
    while let Some(record) = records.split_off_first().and_then(|&length| records.split_off(..usize::from(length))) {
        wal.append(record);
    }
    wal.close().await.unwrap();
    if role == Role::Node {
        let Ok(node) = Node::open(disk.handle(), host, Default::default()).await else { return };
        let direct = Direct::to(node.clone());
        for branch in direct.call(v1::XaRecoverRequest::default()).await.unwrap().branches {
            let _ = direct.call(v1::XaCommitRequest { xid: branch.xid, ..Default::default() }).await;
        }
        let _ = node.close().await;
    } else {
        let index = || Ok(Arc::new(MemoryIndex::default()) as _);
        let Ok((log, replayed)) = LocalLog::open(disk.handle(), host.clone(), index, Default::default()).await else {
            return;
        };
        let coordinator = Coordinator::start(Box::new(log), replayed, Default::default(), host, Default::default());
        tokio::time::sleep(Duration::from_millis(300)).await;
        let _ = coordinator.close().await;
    }
}

/// Each three bytes change one of a sealed segment, or add to it. The records must come back whole or not at all.
async fn damage(disk: SimDisk, changes: &[u8]) {
    let written: Vec<_> = (0..4).map(|number| vec![number; 10 * usize::from(number)]).collect();
    let (wal, _) = open(&disk, Role::Node).unwrap();
    for record in &written {
        wal.sync(wal.append(record)).await.unwrap();
    }
    wal.close().await.unwrap();
    disk.damage(SEGMENT, |bytes| {
        for change in changes.chunks_exact(3) {
            let offset = usize::from(u16::from_be_bytes([change[0], change[1]])) % 512;
            bytes.resize(bytes.len().max(offset + 1), 0);
            bytes[offset] ^= change[2];
        }
    });
    match open(&disk, Role::Node) {
        Ok((_, records)) => assert_eq!(records, written),
        Err(error) => assert!(error.to_string().contains(SEGMENT), "{error}"),
    }
}
