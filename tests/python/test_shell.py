import codecs
import json
import subprocess

import pexpect
import pytest

from harness import BINARY, ENVIRONMENT, PATIENCE, eventually, run

SCRIPT = """-- a comment; with 'a quote
@node1 SELECT 'a;b', 'it''s' AS "x;y", /* ; /* nested; */ ' */ $tag$ $$;' $tag$, E'\\';', 'é😀';
@node1 SELECT 'two
lines'"""
ROWS = [[["a;b", "it's", " $$;' ", "';", "é😀"]], [["two\nlines"]]]


@pytest.fixture
def server(bed):
    return bed.up()


def test_a_script_runs_however_it_was_saved(bed, server):
    path = bed.folder / "script.sql"
    marks = {"utf-8": codecs.BOM_UTF8, "utf-16-le": codecs.BOM_UTF16_LE, "utf-16-be": codecs.BOM_UTF16_BE}
    for encoding, mark in marks.items():
        for text in (SCRIPT, SCRIPT.replace("\n", "\r\n"), SCRIPT + ";\n-- the end"):
            for saved in (text.encode(encoding), mark + text.encode(encoding)):
                path.write_bytes(saved)
                for out, _ in (server.run("sql", "--json", "-f", path), server.run("sql", "--json", stdin=saved)):
                    assert [json.loads(line)["rows"] for line in out.splitlines()] == ROWS, saved


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Windows-1252"), ("utf-32", "UTF-32")])
def test_another_encoding_is_named_before_anything_runs(bed, server, encoding, name):
    path = bed.folder / "script.sql"
    path.write_bytes("@node1 CREATE TABLE t (a TEXT);\n@node1 INSERT INTO t VALUES ('é');".encode(encoding))
    assert name in server.run("sql", "-f", path, status=1)[1]
    assert server.sql("@node1 SHOW TABLES")["rows"] == []


def test_tables_csv_and_timing(server):
    query = "@node1 SELECT * FROM (VALUES (1, '日本語', NULL), (100, 'a,\"b\"', '')) t (n, word, rest)"
    assert server.run("sql", "--csv", "-c", query)[0] == 'n,word,rest\n1,日本語,\n100,"a,""b""",""\n'
    lines = [line.replace("日本語", "------") for line in server.run("sql", "-c", query)[0].splitlines()]
    bars = {tuple(at for at, it in enumerate(line) if it in "|│") for line in lines if "|" in line or "│" in line}
    assert len(bars) == 1
    assert " ms" in "".join(server.run("sql", "--timing", "-c", query))


@pytest.mark.parametrize("place", ["* 2", "nope + 1"])
def test_an_error_points_at_its_place(server, place):
    _, error = server.run("sql", "-c", f"@node1 SELECT 1;\n@node1 SELECT 1,\n  'é', 1 + {place}", status=1)
    *_, line, caret = error.splitlines()
    assert line.startswith("line 3:")
    assert line[caret.index("^") :] == place


def test_completions_work_in_bash():
    script = f'source <("{BINARY}" completions bash); COMP_WORDS=(unanim bac); COMP_CWORD=1; _unanim unanim bac unanim'
    done = subprocess.run(["bash", "-c", script + '; echo "${COMPREPLY[@]}"'], capture_output=True, text=True)
    assert done.stdout == "backup\n"
    for shell in ("zsh", "fish"):
        assert "restore" in run("completions", shell)[0]


class Terminal:
    def __init__(self, bed, server):
        env = ENVIRONMENT | {"UNANIM_HISTORY": str(bed.folder / "history"), "TERM": "xterm"}
        self.shell = pexpect.spawn(
            BINARY, ["sql", "--addr", server.address], env=env, timeout=PATIENCE, encoding="utf-8"
        )
        self.shell.expect_exact("unanim> ")

    def type(self, keys, *expected):
        self.shell.send(keys)
        for text in expected:
            self.shell.expect_exact(text)

    def leave(self):
        self.shell.sendeof()
        self.shell.expect(pexpect.EOF)
        assert self.shell.wait() == 0


def test_the_prompt_editing_and_history(bed, server):
    terminal = Terminal(bed, server)
    terminal.type("USE node1;\r", "unanim@node1> ")
    terminal.type("BEGIN;\r", "unanim@node1*> ")
    terminal.type("SELECT 1 / 0;\r", "22012", "unanim@node1!> ")
    terminal.type("ROLLBACK;\r", "unanim@node1> ")
    terminal.type("SELECT 'my PASSWORD', 2 + 3 AS n;\r", " 5", "unanim@node1> ")
    # Up goes to the statement's first line, and Ctrl-E to the end of that.
    terminal.type("SELECT 600\r")
    terminal.type("* 7;")
    terminal.type("\x1b[A\x050\r", "42000", "unanim@node1> ")
    terminal.leave()
    assert "PASSWORD" not in (bed.folder / "history").read_text()

    terminal = Terminal(bed, server)
    terminal.type("USE node2;\r", "unanim@node2> ")
    terminal.type("\x1b[A\x1b[A\r", "42000", "unanim@node2> ")
    terminal.leave()


def test_ctrl_c_cancels_the_statement_and_keeps_the_shell(bed, server):
    server.sql("@node1 CREATE TABLE t (id INT PRIMARY KEY)")
    holder, waiter = Terminal(bed, server), Terminal(bed, server)
    for terminal in (holder, waiter):
        terminal.type("BEGIN;\r", "unanim*> ")
    holder.type("@node1 INSERT INTO t VALUES (1);\r", "\n", "unanim*> ")
    eventually("its lock", lambda: server.sql("@node1 SHOW LOCKS")["rows"])
    waiter.type("@node1 INSERT INTO t VALUES (1);\r")
    eventually("a wait", lambda: server.metric("unanim_node_lock_waiters"))
    waiter.type("\x03", "57014", "unanim!> ")
    eventually("its end", lambda: not server.metric("unanim_node_lock_waiters"))
    waiter.type("ROLLBACK;\r", "unanim> ")
    waiter.type("@node1 DROP TABLE t", "DROP TABLE t")
    waiter.type("\x03", "\n", "unanim> ")
    waiter.type("@node2 SELECT 6 * 7;\r", "42", "unanim> ")
    waiter.leave()
    holder.leave()
