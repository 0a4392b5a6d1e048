//! A coordinator and three nodes. The coordinator is also on a second network, through which its clients come.

use std::collections::BTreeMap;
use std::process::Command;

use testcontainers::bollard::models::PortBinding;
use testcontainers::core::{Mount, WaitFor};
use testcontainers::runners::SyncRunner;
use testcontainers::{Container, GenericImage, ImageExt};
use unanim_tests::{PATIENCE, own_address, within};

use crate::{docker, image, unique_name};

pub const NODES: [&str; 3] = ["node1", "node2", "node3"];
pub const SERVERS: [&str; 4] = ["coordinator", "node1", "node2", "node3"];

const READY: &str = "is listening";

pub struct Fleet {
    /// The coordinator's, on loopback.
    pub address: String,
    name: String,
    containers: BTreeMap<&'static str, Container<GenericImage>>,
}

impl Fleet {
    pub fn start() -> Self {
        let mut fleet = Self { address: own_address(), name: unique_name(), containers: BTreeMap::new() };
        docker(&["network", "create", "--internal", &fleet.private()]);
        SERVERS.into_iter().for_each(|server| fleet.create(server));
        fleet.connect("coordinator");
        fleet
    }

    fn private(&self) -> String {
        format!("{}-private", self.name)
    }

    /// That of its container, its host and its volume.
    pub fn name_of(&self, server: &str) -> String {
        format!("{}-{server}", self.name)
    }

    /// Any server but the coordinator is a node. It takes up its volume, if it has had one.
    pub fn create(&mut self, server: &'static str) {
        let (repository, tag) = image().split_once(':').unwrap();
        let (host, port) = self.address.split_once(':').unwrap();
        let binding = PortBinding { host_ip: Some(host.to_owned()), host_port: Some(port.to_owned()) };
        let (network, command, published) = if server == "coordinator" {
            let resources = NODES.map(|node| format!("--resource={node}=unanim://{}:7400", self.name_of(node)));
            (self.name.clone(), [&["coordinator".to_owned()][..], &resources].concat(), Some(binding))
        } else {
            (self.private(), vec!["node".to_owned(), "--lock-timeout=1s".to_owned()], None)
        };
        let request = GenericImage::new(repository, tag)
            .with_wait_for(WaitFor::message_on_stderr(READY))
            .with_container_name(self.name_of(server))
            .with_network(network)
            .with_mount(Mount::volume_mount(self.name_of(server), "/data"))
            .with_cmd(command)
            .with_env_var("UNANIM_ALLOW_UNAUTHENTICATED", "true")
            .with_host_config_modifier(move |config| {
                config.publish_all_ports = Some(false);
                config.port_bindings = published.clone().map(|it| [("7400/tcp".to_owned(), Some(vec![it]))].into());
                // So that the name of a node that is away is looked for nowhere else.
                config.dns = Some(vec!["127.0.0.1".to_owned()]);
            });
        self.containers.insert(server, request.start().unwrap());
    }

    /// Kills and removes the container, but not its volume.
    pub fn remove(&mut self, server: &str) {
        self.containers.remove(server).unwrap().rm().unwrap();
    }

    /// Returns once it has exited, with its exit status.
    pub fn signal(&self, server: &str, signal: &str) -> String {
        docker(&["kill", "--signal", signal, &self.name_of(server)]);
        docker(&["wait", &self.name_of(server)])
    }

    /// Starts a container that has exited, and returns once it listens.
    pub fn resume(&self, server: &str) {
        let starts = || self.log(server).matches(READY).count();
        let before = starts();
        self.containers[server].start().unwrap();
        within(PATIENCE, "the server to listen", || (starts() > before).then_some(()));
    }

    pub fn pause(&self, server: &str) {
        docker(&["pause", &self.name_of(server)]);
    }

    pub fn unpause(&self, server: &str) {
        docker(&["unpause", &self.name_of(server)]);
    }

    pub fn disconnect(&self, server: &str) {
        docker(&["network", "disconnect", &self.private(), &self.name_of(server)]);
    }

    pub fn connect(&self, server: &str) {
        docker(&["network", "connect", &self.private(), &self.name_of(server)]);
    }

    pub fn ip_address(&self, node: &str) -> String {
        docker(&[
            "inspect",
            "--format",
            "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
            &self.name_of(node),
        ])
    }

    pub fn log(&self, server: &str) -> String {
        String::from_utf8_lossy(&self.containers[server].stderr_to_vec().unwrap_or_default()).into_owned()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        let logs: Vec<_> = self.containers.keys().map(|&server| (self.name_of(server), self.log(server))).collect();
        self.containers.clear();
        let _ = Command::new("docker").args(["network", "rm", &self.private()]).output();
        let _ = Command::new("docker").args(["volume", "rm"]).args(logs.iter().map(|(name, _)| name)).output();
        for (name, log) in logs {
            if std::thread::panicking() {
                eprintln!("--- {name} ---\n{log}");
            } else {
                assert!(!log.contains("panicked"), "{log}");
            }
        }
    }
}
