//! `unanim backup`, and the commands that work on what it makes and on data folders.

mod inspect;
mod restore;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use serde_json::json;
use unanim_coordinator::ResourceName;
use unanim_proto::{Error, Value, v1};
use unanim_rpc::{Call, Exchange, Step};

pub use self::inspect::{check, log};
pub use self::restore::{accept, mark_restored, restore};
use crate::args::{Backup, Remote};
use crate::signals;
use crate::text::{complain, say};

const CONTENTS: &str = "backup.json";
const FORMAT: u32 = 1;

/// Present in a data folder until its restore is complete.
const RESTORING: &str = "restoring";

/// It is written last, so a backup that has it is whole.
#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    taken: String,
    coordinator: bool,
    nodes: Vec<String>,
    left_out: Vec<String>,
}

impl Contents {
    fn read(backup: &Path) -> Result<Self> {
        let path = backup.join(CONTENTS);
        let bytes = fs::read(&path)
            .with_context(|| format!("{} is no complete backup: it lacks {CONTENTS}", backup.display()))?;
        let contents: Self =
            serde_json::from_slice(&bytes).with_context(|| format!("{} is damaged", path.display()))?;
        ensure!(contents.format <= FORMAT, "{} is of a later release: use a newer unanim", backup.display());
        contents.nodes.iter().try_for_each(|name| name.parse::<ResourceName>().map(drop))?;
        Ok(contents)
    }

    /// The name of each server, which is empty for the coordinator.
    fn servers(&self) -> impl Iterator<Item = &str> {
        self.coordinator.then_some("").into_iter().chain(self.nodes.iter().map(String::as_str))
    }
}

fn folder_of(backup: &Path, server: &str) -> PathBuf {
    if server.is_empty() { backup.join("coordinator") } else { backup.join("nodes").join(server) }
}

fn shown(server: &str) -> &str {
    if server.is_empty() { "the decision log" } else { server }
}

pub fn check_is_data_folder(dir: &Path) -> Result<()> {
    let is_copy = dir.join(CONTENTS).exists() || (dir.join("history").exists() && !dir.join("manifest").exists());
    ensure!(
        !dir.join(RESTORING).exists(),
        "the restore into {} did not finish; empty it, and restore again",
        dir.display()
    );
    ensure!(!is_copy, "{} lacks a manifest; if it is a backup or an archive, use `unanim restore`", dir.display());
    Ok(())
}

/// It will hold all the data, so a new one is its owner's alone.
fn make_empty(folder: &Path) -> Result<()> {
    let listed = fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).and_then(|()| fs::read_dir(folder));
    let mut entries = listed.with_context(|| format!("cannot create {}", folder.display()))?.flatten();
    ensure!(entries.all(|it| it.file_name() == "lost+found"), "{} is not empty", folder.display());
    Ok(())
}

/// Says how far something has got, once a second.
struct Progress(Instant);

impl Progress {
    fn tell(&mut self, line: impl FnOnce() -> String) {
        if self.0.elapsed() >= Duration::from_secs(1) {
            complain(line());
            self.0 = Instant::now();
        }
    }
}

pub async fn take(Backup { folder, node, target }: Backup) -> Result<()> {
    let (remote, stop_requested) =
        (target.login.at(node.as_ref().unwrap_or(&target.addr))?, signals::stop_requested()?);
    make_empty(&folder)?;
    let copying = async {
        let taken = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let (mut files, left_out) = if node.is_some() {
            receive(start(&remote, v1::NodeBackupRequest {}).await?, &folder, "node").await?
        } else {
            receive(start(&remote, v1::BackupRequest {}).await?, &folder, "").await?
        };
        let nodes = files.servers.keys().filter(|name| !name.is_empty()).cloned().collect();
        let contents = Contents { format: FORMAT, taken, coordinator: node.is_none(), nodes, left_out };
        files.finish(&contents).map(|bytes| (contents, bytes))
    };
    let copied = tokio::select! {
        copied = copying => copied,
        () = stop_requested => Err(anyhow::anyhow!("interrupted")),
    };
    let (contents, bytes) = copied.inspect_err(|_| {
        ["coordinator", "nodes"].iter().for_each(|part| drop(fs::remove_dir_all(folder.join(part))));
    })?;
    if !contents.left_out.is_empty() {
        complain(format_args!("left out, since they are not nodes: {}", contents.left_out.join(", ")));
    }
    if target.json {
        let Contents { coordinator, nodes, left_out, .. } = contents;
        return Ok(say(json!({"bytes": bytes, "coordinator": coordinator, "nodes": nodes, "left_out": left_out}))?);
    }
    let servers = contents.servers().map(shown).collect::<Vec<_>>().join(", ");
    Ok(say(format_args!("backed up {servers} to {}: {}, read back and checked", folder.display(), ByteSize(bytes)))?)
}

async fn start<C: Call>(remote: &Remote, request: C) -> Result<Exchange<C>, Error> {
    Ok(remote.links::<C::Api>()?.connection().await?.start(request).await?)
}

/// `own` is the name for the files of the server that was asked.
async fn receive<'a, C: Call<Response = v1::BackupResponse>>(
    mut exchange: Exchange<C>,
    folder: &'a Path,
    own: &str,
) -> Result<(Files<'a>, Vec<String>)> {
    let (mut files, mut progress) = (Files { folder, servers: BTreeMap::new() }, Progress(Instant::now()));
    loop {
        let rows = match exchange.next().await {
            Step::Part(part) => part.rows,
            Step::Answer(answer) => return Ok((files, answer.map_err(Error::from)?.left_out)),
        };
        if rows.is_empty() {
            complain("the instant of the backup is fixed; copying");
        }
        for row in rows {
            let values: Vec<_> = row.try_into()?;
            let [Value::Text(server), Value::Text(file), Value::Bytes(bytes), Value::Integer(total)] = &values[..]
            else {
                bail!("the server sent something that is no piece of a file");
            };
            files.append(if server.is_empty() { own } else { server }, file, bytes, *total as u64)?;
        }
        let (done, total) =
            files.servers.values().fold((0, 0), |sum, it| (sum.0 + it.bytes, sum.1 + it.expected.max(it.bytes)));
        progress.tell(|| format!("{} of about {}", ByteSize(done), ByteSize(total)));
    }
}

struct Files<'a> {
    folder: &'a Path,
    servers: BTreeMap<String, Received>,
}

#[derive(Default)]
struct Received {
    /// A server sends one file after another.
    open: Option<(PathBuf, File)>,
    bytes: u64,
    expected: u64,
}

impl Received {
    fn close(&mut self) -> Result<()> {
        let Some((path, file)) = self.open.take() else { return Ok(()) };
        file.sync_all().with_context(|| format!("cannot sync {}", path.display()))
    }
}

impl Files<'_> {
    fn append(&mut self, server: &str, name: &str, bytes: &[u8], expected: u64) -> Result<()> {
        // The names come from the network, and must stay within the folder.
        let is_word = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let is_plain = name.strip_prefix("wal/").unwrap_or(name).split('.').all(is_word);
        ensure!(
            is_plain && (server.is_empty() || server.parse::<ResourceName>().is_ok()),
            "the server sent an odd name"
        );
        let (home, received) = (folder_of(self.folder, server), self.servers.entry(server.to_owned()).or_default());
        let (path, cannot_write) = (home.join(name), || format!("cannot write {}", home.join(name).display()));
        if received.open.as_ref().is_none_or(|(open, _)| *open != path) {
            received.close()?;
            let file = fs::create_dir_all(home.join("wal")).and_then(|()| File::create_new(&path));
            received.open = Some((path, file.with_context(cannot_write)?));
        }
        (received.bytes, received.expected) = (received.bytes + bytes.len() as u64, expected);
        received.open.iter_mut().try_for_each(|(_, file)| file.write_all(bytes)).with_context(cannot_write)
    }

    /// Returns the size of it all.
    fn finish(&mut self, contents: &Contents) -> Result<u64> {
        let sync = |folder: &Path| File::open(folder).and_then(|it| it.sync_all());
        for (server, received) in &mut self.servers {
            let home = folder_of(self.folder, server);
            received.close()?;
            home.join("wal").ancestors().take(if server.is_empty() { 3 } else { 4 }).try_for_each(sync)?;
            inspect::examine(&home)?;
        }
        let mut file = File::create_new(self.folder.join(CONTENTS))?;
        writeln!(file, "{:#}", json!(contents))?;
        file.sync_all()?;
        std::path::absolute(self.folder)?.ancestors().take(2).try_for_each(sync)?;
        Ok(self.servers.values().map(|it| it.bytes).sum())
    }
}
