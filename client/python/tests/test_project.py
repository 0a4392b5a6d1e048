"""What could fall behind the rest of the repository."""

import re
import subprocess
import sys
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from unanim.v1 import common_pb2, coordinator_pb2

ROOT = Path(__file__).resolve().parents[3]


def test_the_generated_code_is_up_to_date(tmp_path):
    command = [sys.executable, "-m", "grpc_tools.protoc", f"--descriptor_set_out={tmp_path / 'set'}"]
    subprocess.run([*command, "-Iproto", "--include_imports", "unanim/v1/coordinator.proto"], cwd=ROOT, check=True)
    current = list(FileDescriptorSet.FromString((tmp_path / "set").read_bytes()).file)
    # Generated code leaves these names out.
    for field in (field for file in current for message in file.message_type for field in message.field):
        field.ClearField("json_name")
    ours = [FileDescriptorProto.FromString(it.DESCRIPTOR.serialized_pb) for it in (common_pb2, coordinator_pb2)]
    is_current = ours == current
    assert is_current, "run generate.py"


def test_the_manual_s_examples_run(server, postgres, capsys):
    examples = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL))
    program = examples.replace("127.0.0.1:7400", server.address).replace("postgres://app@db1/shop", postgres)
    exec(compile(program, "docs/python.md", "exec"), {})
    promised = re.findall(r"print\(.*\)  # (.*)", examples)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
