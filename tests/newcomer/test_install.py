"""Installations that have no checkout beside them."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest

from fedab import Analyst
from fedab.local_run.cluster import local_cluster
from tests.support.system import spec

ROOT = Path(__file__).parents[2]
VERSION = json.loads((ROOT / "client/web/package.json").read_text())["version"]
VENVS_OWN = ("pip", "setuptools", "pkg_resources", "_distutils")
APP = """
import asyncio, sys
from fedab_client import AsyncDevice, Policy

async def main(server, key):
    policy = Policy(min_honest=2, min_colluding=0)
    devices = [AsyncDevice(server, state=f"{n}.json", policy=policy) for n in range(10)]
    for device, arm in zip(devices, "ab" * 5):
        await device.enrol("test", token=key, arm=arm)
        device.record("test", {"x": 1})
    print("enrolled", flush=True)
    await asyncio.gather(*(device.participate("test") for device in devices))

asyncio.run(main(*sys.argv[1:]))
"""


def built_wheel(folder, project=ROOT):
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, project], check=True)
    return next(folder.glob("*.whl"))


def install(source, folder):
    programs = folder / "venv/bin"
    subprocess.run([sys.executable, "-m", "venv", programs.parent], check=True)
    pins = ("--constraint", ROOT / "constraints.txt")
    subprocess.run([programs / "pip", "install", "--quiet", *pins, source], check=True)
    return programs


@pytest.mark.newcomer
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "source", [built_wheel, lambda _: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"]
)
def test_the_installed_demos_and_a_run_on_a_file_work(source, tmp_path):
    programs = install(source(tmp_path), tmp_path)
    demo = [programs / "fedab", "demo", "--devices", "400", "--json", "--report", "demo.html"]
    result = json.loads(subprocess.check_output(demo, cwd=tmp_path))
    assert result["effects"][0]["truth"] == pytest.approx(0.1)
    assert sum(arm["reported"] for arm in result["arms"]) == 370
    assert "<svg" in (tmp_path / "demo.html").read_text()
    fedab, examples = programs / "fedab", ROOT / "examples"
    assert subprocess.check_output([fedab, "--version"], text=True) == f"fedab {VERSION}\n"
    script = (ROOT / "cli/fedab/webdemo/static/fedab.js").read_bytes()
    assert subprocess.check_output([fedab, "script"], cwd=tmp_path) == script

    visits = ["--data", examples / "synthetic_visits.csv", "--arm-column", "page"]
    run = [fedab, "run", examples / "checkout.toml", *visits, "--json"]
    result = json.loads(subprocess.check_output(run, cwd=tmp_path))
    assert sum(arm["reported"] for arm in result["arms"]) == 1200

    web = [fedab, "demo", "--web", "--seconds", "120"]
    with subprocess.Popen(web, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as shop:
        try:
            (address,) = re.findall(r"http://\S+", shop.stdout.readline())
            with httpx.Client(base_url=address, trust_env=False, follow_redirects=True) as site:
                page = site.get("/").raise_for_status().text
                files = re.findall(r'<(?:script|link)[^>]* (?:src|href)="(?!data:)([^"]+)', page)
                assert any(file.endswith("fedab.js") for file in files)
                for file in files:
                    site.get(file).raise_for_status()
        finally:
            shop.terminate()


@pytest.mark.newcomer
@pytest.mark.timeout(900)
def test_the_sdk_alone_is_small_and_takes_part(tmp_path):
    programs = install(built_wheel(tmp_path, ROOT / "client"), tmp_path)
    [packages] = programs.parent.glob("lib/*/site-packages")
    assert not {"scipy", "sqlalchemy", "fedab", "fedab_server"} & {
        p.name for p in packages.iterdir()
    }
    assert (packages / f"fedab_client-{VERSION}.dist-info").exists()
    installed = sum(
        path.stat().st_size
        for path in packages.rglob("*")
        if path.is_file() and not path.relative_to(packages).parts[0].startswith(VENVS_OWN)
    )
    print(f"{installed / 1e6:.1f} MB, with pip's bytecode")
    assert installed < 130e6

    with (
        local_cluster() as cluster,
        Analyst(cluster.server, token=cluster.analyst_token) as analyst,
    ):
        analyst.create(spec())
        command = [programs / "python", "-c", APP, cluster.server, cluster.enrolment_key]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as app:
            try:
                assert app.stdout.readline() == b"enrolled\n"
                analyst.collect("test")
                assert app.wait(120) == 0
            finally:
                app.kill()
        analyst.wait("test")
        assert [arm.reported for arm in analyst.result("test").arms] == [5, 5]


def test_the_sdk_alone_has_the_floors_of_the_whole():
    whole, sdk = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "client")
    )
    assert set(sdk["dependencies"]) < set(whole["dependencies"])
    assert sdk["requires-python"] == whole["requires-python"]
