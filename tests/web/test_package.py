"""The npm package, after `npm install` in client/web."""

import json

import pytest

from tests.web.rig import EXACT, PACKAGE, SCRIPT, run

pytestmark = pytest.mark.web

APP = """
import { Device, type Progress } from "fedab-web";
import { fileStorage } from "fedab-web/node";

const policy = { trustees: [given.trustee], maxEpsilon: given.epsilon };
const storage = fileStorage("device.json");
const device = new Device(given.server, { policy, storage, timeoutMs: 60_000 });
await device.enrol(given.experiment, { token: given.token });
device.record(given.experiment, { x: 1 });
const progress: Progress = await device.report(given.experiment);
console.log(progress.state);
// @ts-expect-error: the types are really there
device.record(given.experiment, { x: [] });
"""
UNDER_JEST = """
const { Device, FedabError, memoryStorage } = require("fedab-web");
const { fileStorage } = require("fedab-web/node");

test("a device reports", async () => {
  const policy = { trustees: [given.trustee], maxEpsilon: given.epsilon };
  const device = new Device(given.server, { policy, storage: memoryStorage(), timeoutMs: 60_000 });
  await device.enrol(given.experiment, { token: given.token });
  expect((await device.report(given.experiment)).state).toBe("reported");
  await device.close();
}, 120_000);

test("all entry points share one error class", () => {
  expect(() => fileStorage(__filename).peek()).toThrow(FedabError);
});
"""


def test_the_committed_script_is_what_the_source_builds(built):
    fresh = (built / "dist/fedab.js").read_bytes() == SCRIPT.read_bytes()
    assert fresh, "Run `npm run bundle` in client/web."


def test_the_package_installs_in_a_fresh_project_and_runs_there_under_node_and_jest(
    rig, tarball, tmp_path
):
    experiment = rig.create([{"name": "x", "bounds": [0, 1], "missing": 0}])
    given = {
        "server": rig.cluster.http,
        "trustee": rig.cluster.trustee,
        "token": rig.cluster.enrolment_key,
        "epsilon": EXACT["epsilon"],
        "experiment": experiment,
    }
    (tmp_path / "package.json").write_text('{"type": "module"}')
    (tmp_path / "app.ts").write_text(f"const given = {json.dumps(given)};{APP}")
    run(tmp_path, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", tarball)
    run(tmp_path, PACKAGE / "node_modules/.bin/tsc", "--strict", "--module", "nodenext", "app.ts")
    assert [run(tmp_path, "node", "app.js") for _ in range(2)] == ["reported\n"] * 2
    assert rig.enrolled(experiment) == 1

    (tmp_path / "app.test.cjs").write_text(f"const given = {json.dumps(given)};{UNDER_JEST}")
    config = {"testMatch": ["**/app.test.cjs"], "cacheDirectory": str(tmp_path / "cache")}
    run(tmp_path, PACKAGE / "node_modules/.bin/jest", "--config", json.dumps(config))
    assert rig.enrolled(experiment) == 2
