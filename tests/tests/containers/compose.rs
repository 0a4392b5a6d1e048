//! `deploy/cluster`, as a user runs it.

use std::net::TcpStream;
use std::process::Command;

use unanim_tests::Bed;

use crate::{deploy, docker, image, succeed, unique_name};

const ETCD_IMAGE: &str = "unanim-etcd:test";

struct Project {
    name: String,
    port: u16,
}

impl Project {
    /// With two free ports, below those that outgoing connections get.
    fn new(from: u16) -> Self {
        let is_free = |port| TcpStream::connect(("127.0.0.1", port)).is_err();
        let port = (from..from + 999).find(|&port| is_free(port) && is_free(port + 1)).unwrap();
        Self { name: unique_name(), port }
    }

    fn cluster(&self, arguments: &[&str]) -> Command {
        let mut command = deploy("cluster");
        command
            .env("COMPOSE_PROJECT_NAME", &self.name)
            .env("UNANIM_PORT", self.port.to_string())
            .env("UNANIM_IMAGE", image());
        command.env("ETCD_IMAGE", ETCD_IMAGE).args(arguments);
        command
    }

    fn list(&self, kind: &str) -> Vec<String> {
        let label = format!("label=com.docker.compose.project={}", self.name);
        docker(&[kind, "ls", "--quiet", "--filter", &label]).lines().map(str::to_owned).collect()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let _ = self.cluster(&["down", "--wipe"]).output();
    }
}

#[test]
#[ignore = "needs Docker"]
fn the_cluster_commits_and_keeps_its_data_until_it_is_wiped() {
    let project = Project::new(30_000);
    succeed(&mut project.cluster(&["up"]));
    let format = "{{.State.Health.Status}} {{.Config.User}} {{.HostConfig.RestartPolicy.Name}}\
                  {{range .HostConfig.PortBindings}}{{range .}} {{.HostIp}}{{end}}{{end}}";
    let mut states: Vec<_> =
        project.list("container").iter().map(|it| docker(&["inspect", "-f", format, it])).collect();
    states.sort();
    let state = "healthy 65532:65532 unless-stopped";
    assert_eq!(states, [state, state, state, &format!("{state} 127.0.0.1")]);

    let bed = Bed::default();
    let on_each = |sql| ["node1", "node2", "node3"].map(|node| format!("@{node} {sql};")).concat();
    let script = format!("{}BEGIN;{}COMMIT", on_each("CREATE TABLE t (id INT)"), on_each("INSERT INTO t VALUES (42)"));
    std::fs::write(bed.path("a script.sql"), script).unwrap();
    let replies = succeed(project.cluster(&["sql", "--json", "-f", "a script.sql"]).current_dir(bed.path("")));
    assert!(replies.contains("two_phase"), "{replies}");
    assert_eq!(project.cluster(&["sql", "-c", "@node1 SELECT 1 / 0"]).output().unwrap().status.code(), Some(1));

    let token = succeed(&mut project.cluster(&["token"]));
    assert!(token.trim().len() == 64 && token != succeed(&mut project.cluster(&["token", "--operator"])));
    let set_global = ["sql", "--node", "node1:7400", "-c", "SET GLOBAL lock_timeout = '9s'"];
    assert!(String::from_utf8_lossy(&project.cluster(&set_global).output().unwrap().stderr).contains("42501"));
    succeed(project.cluster(&["operate"]).args(set_global));

    succeed(&mut project.cluster(&["down"]));
    assert_eq!((project.list("container").len(), project.list("volume").len()), (0, 5));
    succeed(&mut project.cluster(&["up"]));
    let address = format!("127.0.0.1:{}", project.port);
    let from_outside = ["sql", "--addr", &address, "--json", "-c", &on_each("SELECT id FROM t")];
    let mut command = Command::new(unanim_tests::binary());
    assert!(String::from_utf8_lossy(&command.args(from_outside).output().unwrap().stdout).contains("28000"));
    assert_eq!(succeed(command.env("UNANIM_TOKEN", token)).matches("[[42]]").count(), 3);

    succeed(&mut project.cluster(&["down", "--wipe"]));
    assert!(project.list("volume").is_empty());
}

/// From the installed programs and their libraries, in the places that the official image has.
fn build_etcd_image() {
    let bed = Bed::default();
    let script = r#"set -e
        for program in etcd etcdctl; do
            install -D "$(command -v $program)" root/usr/local/bin/$program
            for library in $(ldd root/usr/local/bin/$program | grep -o '/[^ ]*'); do install -D $library root$library; done
        done
        printf 'FROM scratch\nCOPY root /\n' >Dockerfile"#;
    succeed(Command::new("sh").args(["-c", script]).current_dir(bed.path("")));
    docker(&["build", "--force-rm", "--tag", ETCD_IMAGE, bed.path("").to_str().unwrap()]);
}

#[test]
#[ignore = "needs Docker and etcd"]
fn a_cluster_moves_to_etcd_and_then_outlives_a_coordinator_and_a_member() {
    build_etcd_image();
    let project = Project::new(31_000);
    let sql = |script: &str| succeed(&mut project.cluster(&["sql", "--json", "-c", script]));
    let transfer = "BEGIN; @node1 UPDATE t SET n = n - 1; @node2 UPDATE t SET n = n + 1; COMMIT";
    succeed(&mut project.cluster(&["up"]));
    sql("@node1 CREATE TABLE t AS SELECT 10 AS n; @node2 CREATE TABLE t AS SELECT 10 AS n");
    let first: serde_json::Value = serde_json::from_str(sql(transfer).lines().next().unwrap()).unwrap();

    let said = succeed(&mut project.cluster(&["up", "--ha"]));
    let addresses = format!("127.0.0.1:{},127.0.0.1:{}", project.port, project.port + 1);
    assert!(said.contains(&addresses) && project.list("container").len() == 8, "{said}");
    let outcome = ["operate", "tx", "outcome", first["transaction"].as_str().unwrap()];
    assert_eq!(succeed(&mut project.cluster(&outcome)), "committed");

    for service in ["coordinator", "etcd1"] {
        let labels = [("project", &*project.name), ("service", service)];
        let [project, service] =
            labels.map(|(name, value)| format!("--filter=label=com.docker.compose.{name}={value}"));
        docker(&["kill", &docker(&["ps", "--quiet", &project, &service])]);
    }
    assert!(sql(transfer).contains("two_phase"));

    // It stays so without the flag.
    assert!(succeed(&mut project.cluster(&["up"])).contains(&addresses));
    let token = succeed(&mut project.cluster(&["token"]));
    for address in addresses.split(',') {
        let flags = ["sql", "--addr", address, "--token", &token, "--json", "-c", "@node2 SELECT n FROM t FOR UPDATE"];
        assert!(succeed(Command::new(unanim_tests::binary()).args(flags)).contains("[[12]]"));
    }
    succeed(&mut project.cluster(&["down", "--wipe"]));
    assert!(project.list("volume").is_empty());
}
