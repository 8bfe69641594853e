"""The browser refuses a key that it does not know, so it must know all that Python serves."""

import json

import pytest

from fedab_common.spec import Spec
from tests.web.rig import run

pytestmark = pytest.mark.web

VALUE = {"bounds": [0, 1], "missing": 0}
EVERY_TABLE = {
    "name": "all",
    "arms": ["a", "b"],
    "privacy": {"epsilon": 1, "delta": 1e-6},
    "waves": {"devices": 100, "looks": 2},
    "metrics": [{"name": "x", **VALUE, "covariate": {"column": "y", **VALUE}}],
    "segments": [{"name": "plan", "values": ["free"]}],
}
READ = """import { parseSpec } from "./dist/spec.js";
try { console.log(parseSpec(process.argv[1]).name); } catch (e) { console.log(e.message); }"""


def test_the_browser_knows_every_key_but_those_that_devices_are_not_sent(built):
    def browser(spec):
        return run(built, "node", "--input-type=module", "-e", READ, json.dumps(spec)).strip()

    spec = Spec.parse(EVERY_TABLE)
    every_key = spec.model_dump(mode="json")  # with the defaults, so a new key is here too
    assert every_key["analysis"].pop("missing_at_random") is False
    assert every_key["metrics"][0].pop("relative_guardrail") is None
    assert "does not know spec.waves.looks" in browser(every_key)
    del every_key["waves"]["looks"]
    assert browser(every_key) == "all"
    assert browser(json.loads(spec.for_devices().to_json())) == "all"
