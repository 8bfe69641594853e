"""What can be checked without Node or a browser."""

import base64
import gzip
import hashlib
import json
import re
import subprocess
from pathlib import Path

import pytest

from fedab_client import values
from fedab_common import combine
from fedab_common.spec import Spec
from tests.support.commands import FEDAB, fedab_command

ROOT = Path(__file__).parents[2]
SCRIPT = (ROOT / "cli/fedab/webdemo/static/fedab.js").read_bytes()


def test_the_docs_give_the_scripts_own_hash():
    digest = base64.b64encode(hashlib.sha384(SCRIPT).digest()).decode()
    assert re.findall(r"sha384-([\w+/]+)", (ROOT / "docs/developers/web.md").read_text()) == [
        digest
    ]


def test_the_command_gives_out_the_script_with_the_hash_that_the_docs_name(tmp_path):
    piped = subprocess.run([*FEDAB, "script"], capture_output=True, check=True)
    assert piped.stdout == SCRIPT
    attribute = piped.stderr.decode().strip()
    assert attribute.startswith('integrity="sha384-')
    assert attribute in (ROOT / "docs/developers/web.md").read_text()

    (file := tmp_path / "fedab.js").write_text("an older release")
    written = fedab_command("script", file)
    assert (file.read_bytes(), written.stdout, written.stderr.strip()) == (SCRIPT, "", attribute)


def test_the_script_overwrites_no_page_and_names_a_missing_folder(tmp_path):
    (page := tmp_path / "index.html").write_text("mine")
    assert "would overwrite" in fedab_command("script", page, status=2).stderr
    assert page.read_text() == "mine"
    assert "cannot be written" in fedab_command("script", tmp_path / "no/a.js", status=2).stderr


def test_the_script_is_small_and_carries_its_libraries_licences():
    assert len(gzip.compress(SCRIPT)) <= 40_000
    libraries = json.loads((ROOT / "client/web/package.json").read_text())["dependencies"]
    assert SCRIPT.count(b"Permission is hereby granted") == len(libraries)


def test_the_reference_names_every_export_option_and_method():
    page = (ROOT / "docs/reference/typescript.md").read_text()
    words = {word for code in re.findall(r"`([^`]+)`", page) for word in re.findall(r"\w+", code)}
    web = ROOT / "client/web"

    def source(name):
        return (web / f"src/{name}.ts").read_text()

    names = set()
    for built in json.loads((web / "package.json").read_text())["exports"].values():
        if isinstance(built, dict):
            entry = Path(built["default"]).stem
            names.update(re.findall(r"^export (?:async )?\w+ (\w+)", source(entry), re.M))
            for listed in re.findall(r"^export (?:type )?{(.*)}", source(entry), re.M):
                names.update(name.split()[-1] for name in listed.split(","))
    for name, declared in (
        ("device", "interface DeviceOptions"),
        ("device", "class Device"),
        ("enrolment", "interface EnrolOptions"),
        ("policy", "interface Policy"),
    ):
        body = source(name).partition(f"export {declared} {{")[2].partition("\n}")[0]
        names.update(re.findall(r"^  (?:readonly |async )?(\w+)[?:(]", body, re.M))
    assert {"useArm", "optOut", "maxDelta", "rollout", "force", "Shelf"} < names
    assert names - words == {"constructor"}


def test_python_combines_records_as_the_vectors_say():
    vectors = json.loads((ROOT / "tests/vectors/records.json").read_text())
    spec = Spec.parse(vectors["spec"])
    for person in vectors["people"]:
        kept = {}
        for record in person["records"]:
            if isinstance(record.get("x"), str):
                record["x"] = float(record["x"])
            changes = values.to_changes(spec.recordable, record, distrusted=True)
            kept = values.merge(spec.recordable, kept, changes)
        assert {key: combine.result(running) for key, running in kept.items()} == person["values"]


@pytest.mark.slow
def test_the_web_demo_names_an_option_that_it_would_ignore():
    assert "no --devices" in fedab_command("demo", "--web", "--devices", 5, status=2).stderr
    assert "goes with --web" in fedab_command("demo", "--seconds", 5, status=2).stderr
