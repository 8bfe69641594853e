"""Compiles proto/ into fedab_common.wire.v1. With --check, fails if that code is stale."""

import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / "common/fedab_common/wire/v1"


def generate() -> dict[str, str]:
    sources = sorted(str(path) for path in (ROOT / "proto").rglob("*.proto"))
    with tempfile.TemporaryDirectory() as out:
        options = [f"-I{ROOT / 'proto'}", f"--python_out={out}", f"--pyi_out={out}"]
        if protoc.main(["protoc", *options, *sources]):
            sys.exit("protoc failed.")
        # The proto package is fedab.v1, but in Python that name belongs to the analyst's API.
        return {
            path.name: path.read_text("utf-8")
            .replace("from fedab.v1 import", "from fedab_common.wire.v1 import")
            .replace("(DESCRIPTOR, 'fedab.v1.", "(DESCRIPTOR, 'fedab_common.wire.v1.")
            for path in Path(out).rglob("*_pb2.py*")
        }


def main() -> None:
    fresh = generate()
    current = {path.name: path.read_text("utf-8") for path in TARGET.glob("*_pb2.py*")}
    if "--check" in sys.argv:
        if fresh != current:
            sys.exit("The generated code is stale. Run `make proto` and commit the result.")
        return
    for name in current:
        (TARGET / name).unlink()
    for name, text in fresh.items():
        (TARGET / name).write_text(text, "utf-8")


if __name__ == "__main__":
    main()
