//! A real etcd on loopback, of one member or several.

use std::fs::File;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::{PATIENCE, own_address, within};

/// It is killed when dropped.
pub struct Etcd {
    pub members: Vec<Member>,
    scratch: TempDir,
    /// For `etcdctl`.
    pub login: Vec<String>,
}

pub struct Member {
    pub address: String,
    /// Those by which it knows itself and the others.
    identity: Vec<String>,
    flags: Vec<String>,
    child: Option<Child>,
}

impl Etcd {
    pub fn start(count: usize, flags: &[&str]) -> Self {
        Self::start_as(count, flags, &[])
    }

    /// It serves TLS if the flags name a certificate.
    pub fn start_as(count: usize, flags: &[&str], login: &[&str]) -> Self {
        let scratch = tempfile::Builder::new().prefix("unanim-etcd-").tempdir().unwrap();
        let peers: Vec<_> = (0..count).map(|_| format!("http://{}", own_address())).collect();
        let cluster =
            peers.iter().enumerate().map(|(index, url)| format!("m{index}={url}")).collect::<Vec<_>>().join(",");
        let scheme = if flags.iter().any(|it| it.starts_with("--cert-file")) { "https" } else { "http" };
        let member = |(index, peer)| {
            let address = own_address();
            let identity = vec![
                format!("--name=m{index}"),
                format!("--data-dir={}/m{index}", scratch.path().display()),
                format!("--initial-cluster={cluster}"),
                format!("--initial-advertise-peer-urls={peer}"),
            ];
            let urls = ["listen", "advertise"].map(|it| format!("--{it}-client-urls={scheme}://{address}"));
            let flags = flags.iter().map(|&it| it.to_owned()).chain(urls).chain([format!("--listen-peer-urls={peer}")]);
            Member { address, identity, flags: flags.collect(), child: None }
        };
        let (members, login) =
            (peers.iter().enumerate().map(member).collect(), login.iter().map(|&it| it.into()).collect());
        let mut etcd = Self { members, scratch, login };
        (0..count).for_each(|index| etcd.resume(index));
        etcd.leader();
        etcd
    }

    pub fn url(&self) -> String {
        format!("etcd://{}/test", self.members.iter().map(|it| &*it.address).collect::<Vec<_>>().join(","))
    }

    /// It does not wait, since a member opens its port only once it has a quorum.
    pub fn resume(&mut self, index: usize) {
        let log = File::options().create(true).append(true).open(self.scratch.path().join("log")).unwrap();
        let Member { identity, flags, child, .. } = &mut self.members[index];
        let mut command = Command::new("etcd");
        command.args(identity).args(flags).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        *child = Some(command.spawn().expect("etcd is installed"));
    }

    pub fn kill(&mut self, index: usize) {
        if let Some(mut child) = self.members[index].child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// Waits until there is one.
    pub fn leader(&self) -> usize {
        let leads = |&index: &usize| {
            let status = self.ask(index, &["endpoint", "status", "--dial-timeout=200ms", "--command-timeout=200ms"]);
            status.is_ok_and(|it| it.split(", ").nth(4) == Some("true"))
        };
        within(PATIENCE, "etcd to have a leader", || {
            (0..self.members.len()).filter(|&index| self.members[index].child.is_some()).find(leads)
        })
    }

    /// Runs `etcdctl`.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        self.ask(self.leader(), arguments).unwrap()
    }

    /// The keys below a folder of the log.
    pub fn keys(&self, folder: &str) -> Vec<String> {
        let listed = self.run(&["get", "--prefix", "--keys-only", &format!("/test/{folder}")]);
        listed.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect()
    }

    /// Takes an etcd of one member back to a snapshot.
    pub fn restore(&mut self, snapshot: &str) {
        self.kill(0);
        std::fs::remove_dir_all(self.scratch.path().join("m0")).unwrap();
        let identity = self.members[0].identity.iter().map(String::as_str);
        self.ask(0, &["snapshot", "restore", snapshot].into_iter().chain(identity).collect::<Vec<_>>()).unwrap();
        self.resume(0);
    }

    fn ask(&self, index: usize, arguments: &[&str]) -> Result<String, String> {
        let mut command = Command::new("etcdctl");
        command.args(["--endpoints", &self.members[index].address]).args(&self.login).args(arguments);
        let output = command.output().expect("etcdctl is installed");
        let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        if output.status.success() { Ok(out) } else { Err(error) }
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|index| self.kill(index));
    }
}
