"""Writes src/unanim/v1 from the .proto files. The result is committed, so that an install needs no protoc."""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
NAMES = ["common", "coordinator"]
HEADER = '# Written by generate.py.\n# ruff: noqa\n# mypy: disable-error-code="type-arg,valid-type"\n'


def run(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", *arguments], cwd=HERE, check=True)


def main() -> None:
    sources = [f"unanim/v1/{name}.proto" for name in NAMES]
    run("grpc_tools.protoc", "--proto_path=../../proto", "--python_out=src", "--pyi_out=src", *sources)
    written = [HERE / f"src/unanim/v1/{name}_pb2.{suffix}" for name in NAMES for suffix in ("py", "pyi")]
    for path in written:
        path.write_text(HEADER + path.read_text().removeprefix("# -*- coding: utf-8 -*-\n"))
    run("ruff", "format", "--quiet", *written)


if __name__ == "__main__":
    main()
