import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import ROOT, Api, eventually, run


def test_a_flag_beats_a_variable_and_that_beats_the_file(bed):
    config = bed.folder / "unanim.toml"
    config.write_text('token = "file"')
    server = bed.server("up", "data", "--config", config)
    for flags, env, expected in [
        ([], {}, "file"),
        ([], {"UNANIM_TOKEN": "variable"}, "variable"),
        (["--token", "flag"], {"UNANIM_TOKEN": "variable"}, "flag"),
    ]:
        server.start(*flags, env=env)
        assert [it for it in ("file", "variable", "flag") if server.http("/metrics", it)[0] == 200] == [expected]
        server.stop()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_any_editor_with_paths_from_its_own_folder(bed, encoding):
    config = bed.folder / "unanim.toml"
    config.write_bytes('nodes = 3\r\narchive = "copies"\r\nlock_timeout = "2s" # é'.encode(encoding))
    server = bed.up("--config", config)
    assert len(server.json("status")["resources"]) == 3
    assert (bed.folder / "copies/node3/wal").is_dir()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('lock-timout = "1s"', 'unknown key "lock-timout"; did you mean "lock-timeout"'),
        ('[server]\nlisten = "x"', 'unknown key "server"'),
        ("max-transactions = 5", "is a setting of `unanim coordinator`"),
        ('lock-timeout = "soon"', 'lock-timeout: "soon"'),
        ('deadlock = "pray"', "detect"),
        ('\ntoken = "hunter2', "line 2"),
        ('memory = "1GiB" # \udce9', "Windows-1252"),
    ],
)
def test_a_bad_file_is_refused_by_name(bed, text, complaint):
    config = bed.folder / "unanim.toml"
    config.write_bytes(text.encode(errors="surrogateescape"))
    _, error = run("node", "--config", config, "--dir", bed.folder / "data", "--listen", "127.0.0.1:0", status=2)
    assert complaint in error
    assert "unanim.toml" in error
    assert "hunter2" not in error
    assert not (bed.folder / "data").exists()


def test_the_reference_has_every_setting():
    manual = (ROOT / "docs/configuration.md").read_text()
    flags = {
        flag for kind in ("up", "node", "coordinator") for flag in re.findall(r"--[a-z-]+", run(kind, "--help")[0])
    }
    assert flags - {"--help"} == set(re.findall(r"--[a-z][a-z-]+", manual))


def test_a_stop_drains_running_commits_and_rolls_back_the_rest(bank):
    api = Api(bank.coordinator)
    running, idle = api.call("Begin")["token"], api.call("Begin")["token"]
    for node in ("east", "west"):
        api.execute(running, node, "UPDATE acct SET bal = 1 WHERE id = 1")
        api.execute(idle, node, "UPDATE acct SET bal = 2 WHERE id = 2")
    bank.west.process.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        commit = pool.submit(api.call, "Commit", {"token": running})
        eventually("a vote", lambda: bank.east.metric("unanim_node_prepared_branches"))
        bank.coordinator.process.send_signal(signal.SIGTERM)
        eventually("the port to close", lambda: not bank.coordinator.is_listening())
        bank.west.process.send_signal(signal.SIGCONT)
        assert commit.result()["protocol"] == "COMMIT_PROTOCOL_TWO_PHASE"
    assert bank.coordinator.process.wait() == 0
    for node in bank.nodes:
        assert node.sql("SELECT bal FROM acct ORDER BY id FOR UPDATE")["rows"] == [[1], [100]]
