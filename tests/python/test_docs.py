"""Runs the manual's examples. A comment `<!-- test: COMMANDS -->` in a page sets the scene for the next one."""

import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from harness import BINARY, ENVIRONMENT, PATIENCE, ROOT, free_port

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def as_script(page):
    steps = [(Path(__file__).parent / "reader.sh").read_text(), "set -x"]
    for language, block, comment in re.findall(
        r"^```(\w*)\n(.*?)^```|<!-- test: (.*?) -->", page, re.DOTALL | re.MULTILINE
    ):
        if language == "sql":
            steps.append(f"unanim sql <<< {shlex.quote(block)}")
        elif language == "toml":
            steps.append(f"echo {shlex.quote(block)} > {block.split()[1]}")
        elif language in ("sh", ""):
            # The binary is built already, and this is the test suite.
            steps.append(
                re.sub(r"(?m)^(cargo|tests/run).*", "", comment or block.replace("cargo run --release --", "unanim"))
            )
    script = "\n".join([*steps, "stop_servers"])
    ports = {port: str(free_port()) for port in ("7400", "7401", "7402", "7403", "2379", "2380", "22379", "32379")}
    return re.sub(rf"(?<=:)({'|'.join(ports)})\b", lambda port: ports[port[0]], script)


def follow(page, folder):
    with (folder / "output").open("w") as output:
        env = ENVIRONMENT | {"BINARY": BINARY, "no_proxy": "*"}
        reader = subprocess.Popen(
            ["bash", "-c", as_script(page)], cwd=folder, env=env, stdout=output, stderr=output, start_new_session=True
        )
        with suppress(subprocess.TimeoutExpired):
            reader.wait(4 * PATIENCE)
        with suppress(ProcessLookupError):
            os.killpg(reader.pid, signal.SIGKILL)
    said = (folder / "output").read_text()
    assert reader.wait() == 0, said[-6000:]
    return said


@pytest.mark.parametrize(
    "name", ["availability", "backup", "commands", "monitoring", "routines", "runbook", "security"]
)
def test_a_page_can_be_followed(tmp_path, name):
    follow((ROOT / f"docs/{name}.md").read_text(), tmp_path)


def test_the_config_file_works(tmp_path):
    page = (ROOT / "docs/configuration.md").read_text().replace("@db1", f"@127.0.0.1:{free_port()}")
    assert '"resource":"orders"' in follow(page + "<!-- test: sleep 1 -->", tmp_path)


def test_the_readme_can_be_followed(tmp_path):
    """The tests of other databases run the rest."""
    page = (ROOT / "README.md").read_text().split("## With PostgreSQL")[0]
    follow(page + '<!-- test: unanim sql --csv -c "@node2 SELECT * FROM accounts" | grep -x 7,110 -->', tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings], (target, anchor)
