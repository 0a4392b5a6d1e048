//! `deploy/cluster`, as a user runs it.

use std::net::TcpStream;
use std::process::Command;

use unanim_tests::Bed;

use crate::{deploy, docker, image, succeed, unique_name};

struct Project {
    name: String,
    port: String,
}

impl Project {
    fn cluster(&self, arguments: &[&str]) -> Command {
        let mut command = deploy("cluster");
        command.env("COMPOSE_PROJECT_NAME", &self.name).env("UNANIM_PORT", &self.port).env("UNANIM_IMAGE", image());
        command.args(arguments);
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
    // Below the ports that outgoing connections get.
    let port = (30_000..32_000).find(|&port| TcpStream::connect(("127.0.0.1", port)).is_err()).unwrap();
    let project = Project { name: unique_name(), port: port.to_string() };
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
    let address = format!("127.0.0.1:{port}");
    let from_outside = ["sql", "--addr", &address, "--json", "-c", &on_each("SELECT id FROM t")];
    let mut command = Command::new(unanim_tests::binary());
    assert!(String::from_utf8_lossy(&command.args(from_outside).output().unwrap().stdout).contains("28000"));
    assert_eq!(succeed(command.env("UNANIM_TOKEN", token)).matches("[[42]]").count(), 3);

    succeed(&mut project.cluster(&["down", "--wipe"]));
    assert!(project.list("volume").is_empty());
}
