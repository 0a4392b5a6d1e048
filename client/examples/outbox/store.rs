//! Each branch is one file, and the folder that holds it is its state: `prepared`, and then `sent`. A rename is
//! atomic, so no crash leaves a branch in between. Whatever delivers the messages takes its files from `sent`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use prost::Message;
use unanim_proto::{Xid, v1};

#[derive(Message)]
struct Record {
    #[prost(message, tag = 1)]
    xid: Option<v1::Xid>,
    #[prost(string, repeated, tag = 2)]
    messages: Vec<String>,
}

pub struct Store {
    folder: PathBuf,
    /// The name of each one's file.
    prepared: BTreeMap<Xid, String>,
    _lock: File,
}

fn read_all(folder: &Path) -> io::Result<BTreeMap<String, Record>> {
    let read = |entry: fs::DirEntry| {
        Ok((entry.file_name().to_string_lossy().into_owned(), Record::decode(&fs::read(entry.path())?[..])?))
    };
    fs::read_dir(folder)?.map(|entry| read(entry?)).collect()
}

impl Store {
    pub fn open(folder: &Path) -> io::Result<Self> {
        ["prepared", "sent"].iter().try_for_each(|state| fs::create_dir_all(folder.join(state)))?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock()?;
        let mut store = Self { folder: folder.to_owned(), prepared: BTreeMap::new(), _lock: lock };
        // A crash may have left a rename that is visible but not durable, and no answer may rest on that.
        store.sync(&["sent", "prepared", ".", ".."])?;
        for (name, record) in read_all(&folder.join("prepared"))? {
            store.prepared.insert(Xid::from_message(record.xid).map_err(io::Error::other)?, name);
        }
        Ok(store)
    }

    fn sync(&self, folders: &[&str]) -> io::Result<()> {
        folders.iter().try_for_each(|name| File::open(self.folder.join(name))?.sync_all())
    }

    pub fn prepare(&mut self, xid: Xid, messages: Vec<String>) -> io::Result<()> {
        let (draft, name) = (self.folder.join("draft"), format!("{:032x}", fastrand::u128(..)));
        let mut file = File::create(&draft)?;
        file.write_all(&Record { xid: Some(xid.clone().into()), messages }.encode_to_vec())?;
        file.sync_all()?;
        fs::rename(draft, self.folder.join("prepared").join(&name))?;
        self.prepared.insert(xid, name);
        self.sync(&["prepared", "."])
    }

    /// Returns whether there was such a branch.
    pub fn commit(&mut self, xid: &Xid, timestamp: u64) -> io::Result<bool> {
        let Some(name) = self.prepared.remove(xid) else { return Ok(false) };
        // Named so that the files sort in the order of their commits.
        let sent = self.folder.join("sent").join(format!("{timestamp:020}-{name}"));
        fs::rename(self.folder.join("prepared").join(name), sent)?;
        self.sync(&["sent", "prepared"]).map(|()| true)
    }

    /// Needs no sync. Should the file come back, the coordinator finds it and rolls it back again.
    pub fn roll_back(&mut self, xid: &Xid) -> io::Result<bool> {
        let Some(name) = self.prepared.remove(xid) else { return Ok(false) };
        fs::remove_file(self.folder.join("prepared").join(name)).map(|()| true)
    }

    pub fn prepared(&self) -> impl Iterator<Item = Xid> {
        self.prepared.keys().cloned()
    }

    pub fn sent(&self) -> io::Result<Vec<String>> {
        Ok(read_all(&self.folder.join("sent"))?.into_values().flat_map(|record| record.messages).collect())
    }
}
