//! `unanim check` and `unanim log`, which change nothing.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use unanim_wal::{Description, LogFiles, Lsn, OsDisk, Role, Summary};

use super::{CONTENTS, Contents, RESTORING, folder_of};
use crate::args::{Check, Log};
use crate::text::{printable, say};

fn describe(role: Role, record: &[u8]) -> Result<Description, String> {
    if role == Role::Node { unanim_resource_manager::describe(record) } else { unanim_coordinator::describe(record) }
}

pub struct Examined {
    role: Role,
    start: Lsn,
    log: Summary,
    entries: Option<u64>,
}

pub fn examine(folder: &Path) -> Result<Examined> {
    ensure!(!folder.join(RESTORING).exists(), "the restore into it did not finish");
    let disk = Arc::new(OsDisk::still(folder)?);
    let files = LogFiles::open(disk.clone())?;
    let (role, start) = (files.role(), files.start());
    let log = files.read(start, |_, record| describe(role, record).map(drop))?;
    let entries = if role == Role::Node { unanim_resource_manager::check(&*disk, &files)? } else { None };
    Ok(Examined { role, start, log, entries })
}

/// The folders to check, and whether they are a backup's.
fn folders(root: &Path) -> Result<(Vec<PathBuf>, bool)> {
    let holds_log = |folder: &PathBuf| folder.join("wal").is_dir() || folder.join("manifest").exists();
    if root.join(CONTENTS).exists() || (root.join("nodes").is_dir() && !holds_log(&root.join("nodes"))) {
        return Ok((Contents::read(root)?.servers().map(|server| folder_of(root, server)).collect(), true));
    }
    let within = root.read_dir().with_context(|| format!("cannot read {}", root.display()))?;
    let mut folders: Vec<_> =
        within.flatten().map(|entry| entry.path()).chain([root.to_owned()]).filter(holds_log).collect();
    ensure!(!folders.is_empty(), "{} holds no log", root.display());
    folders.sort();
    Ok((folders, false))
}

pub fn check(args: &Check) -> Result<ExitCode> {
    // A damaged store can make redb panic. That is caught, and reported as the damage that it is.
    std::panic::set_hook(Box::new(|_| {}));
    let ((folders, is_backup), mut code) = (folders(&args.folder)?, ExitCode::SUCCESS);
    for folder in folders {
        let examined = examine(&folder).and_then(|it| {
            ensure!(!is_backup || it.role != Role::Node || it.entries.is_some(), "store.dump is missing");
            Ok(it)
        });
        let (facts, text) = match examined {
            Ok(Examined { role, start, log: Summary { end, torn_bytes }, entries }) => {
                let mut text = format!("sound: {} records of a {role}'s log, up to {end}", end - start);
                text.extend(entries.map(|count| format!(", and {count} stored entries")));
                text.extend((torn_bytes > 0).then(|| format!("; {torn_bytes} bytes of an interrupted write follow")));
                let role = role.to_string();
                (
                    json!({"ok": true, "role": role, "start": start, "end": end, "torn_bytes": torn_bytes, "entries": entries}),
                    text,
                )
            }
            Err(error) => {
                code = ExitCode::FAILURE;
                (json!({"ok": false, "problem": format!("{error:#}")}), format!("{error:#}"))
            }
        };
        let (mut facts, folder) = (facts, folder.display().to_string());
        facts["folder"] = json!(folder);
        say(if args.json { facts.to_string() } else { printable(format_args!("{folder}: {text}")) })?;
    }
    Ok(code)
}

pub fn log(args: &Log) -> Result<()> {
    ensure!(!args.folder.join(CONTENTS).exists(), "name one server's part of the backup: coordinator, or nodes/NAME");
    let files = LogFiles::open(Arc::new(OsDisk::read_only(&args.folder)))?;
    // An XID has it without the hyphens.
    let wanted = args.transaction.map(|id| [id.to_string(), id.to_string().replace('-', "")]);
    let (mut out, mut unwritten) = (BufWriter::new(io::stdout().lock()), None);
    // On a node only the prepare record has the XID, and the later ones its local number.
    let mut locals = Vec::new();
    let read = files.read(files.start().max(args.from.saturating_sub(1)), |position, record| {
        let (kind, facts) = describe(files.role(), record)?;
        if let Some(spellings) = &wanted {
            let local = facts.iter().find(|(name, _)| *name == "local").map(|(_, number)| number);
            if facts.iter().any(|(_, value)| spellings.iter().any(|id| value.contains(id))) {
                locals.extend(local.cloned());
            } else if local.is_none_or(|number| !locals.contains(number)) {
                return Ok(());
            }
        }
        let line = if args.json {
            let mut line = json!({"position": position, "kind": kind});
            facts.into_iter().for_each(|(name, value)| line[name] = json!(value));
            line.to_string()
        } else {
            printable(
                facts.iter().fold(format!("{position} {kind}"), |line, (name, value)| format!("{line} {name}={value}")),
            )
        };
        writeln!(out, "{line}").map_err(|error| unwritten.insert(error).to_string())
    });
    match unwritten.map_or_else(|| out.flush(), Err) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written.map(|()| read)?.map(drop)?),
    }
}
