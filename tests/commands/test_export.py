"""A result that can be checked and kept."""

import asyncio
import json
import logging
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fedab
from fedab import export
from tests.statistics.support import binary, release_of, result_of, spec_of
from tests.support.commands import fedab_here
from tests.support.system import ANALYST

RELEASED = Path(__file__).parents[1] / "fixtures" / "export-1"
GOAL = {"name": "x", "bounds": [0, 1], "missing": 0, "goal": "higher"}


async def test_an_export_gives_the_servers_result_after_the_experiment_is_deleted(
    system, tmp_path, caplog
):
    caplog.set_level(logging.INFO, "fedab.audit")
    guarded = GOAL | {"relative_guardrail": 0.5}
    tables = {"metrics": [guarded], "analysis": {"missing_at_random": True}}
    devices = await system.populate(12, **tables)
    await system.collect()
    await system.finish(devices[1:])
    file = tmp_path / "kept.json"
    choices = [{}, {"confidence": 0.8, "interval": "finite-sample", "missing_at_random": False}]

    def as_the_analyst():
        with fedab.Analyst(system.address, token=ANALYST) as analyst:
            results = [analyst.result("test", **options) for options in choices]
            server = "--server", system.address, "--analyst-token", ANALYST
            fedab_here("experiment", "export", "test", file, *server)
            analyst.delete("test")
            return results

    usual, other = await asyncio.to_thread(as_the_analyst)
    assert [r.fields["call"] for r in caplog.records if r.name == "fedab.audit"][-2:] == [
        "Export",
        "Delete",
    ]
    # The keys that only the server reads were stored, and not served.
    assert usual.analysis.missing_at_random and usual.effects[0].relative_guardrail == 0.5
    served = {response.spec for *_, response in system.tap.calls if hasattr(response, "spec")}
    assert served and not any("relative" in text or "at_random" in text for text in served)
    assert [fedab.analyse(file, **options) for options in choices] == [usual, other]
    flags = "--confidence", 0.8, "--interval", "finite-sample", "--json"
    printed = json.loads(fedab_here("analyse", file, *flags, "--no-missing-at-random").stdout)
    assert printed == other.to_dict() != usual.to_dict()


def test_an_export_does_not_grow_with_the_devices(tmp_path):
    def numbers(value):
        inner = value.values() if isinstance(value, dict) else value
        return sum(map(numbers, inner)) if isinstance(value, dict | list) else 1

    def size(devices):
        spec, file = spec_of(GOAL), tmp_path / "e.json"
        export.write(file, spec, release_of(spec, [[binary(10, devices)] * 2]), "a test")
        return numbers(json.loads(file.read_text()))

    assert size(50) == size(5_000)


def test_a_replays_caveat_withholds_the_verdict_and_its_exact_counts_stay_out(tmp_path):
    spec, file = spec_of(GOAL), tmp_path / "e.json"
    release = release_of(spec, [[binary(100, 1_000), binary(500, 1_000)]], finished=True)
    export.write(file, spec, replace(release, caveats=("120 rows have no id.",)), "a test")
    assert "120 rows" not in file.read_text()
    assert fedab.analyse(file).decisions[0].obstacle == "data"


def test_version_1_opens_with_the_result_that_it_had():
    result, then = fedab.analyse(RELEASED / "export.json"), RELEASED / "result.json"
    before = fedab.Result.model_validate_json(then.read_text())
    assert result.arms == before.arms and result.date == before.date
    assert [d.verdict for d in result.decisions] == [d.verdict for d in before.decisions]
    for now, was in zip(result.effects, before.effects, strict=True):
        assert (now.lower, now.upper) == pytest.approx((was.lower, was.upper), abs=1e-4)


def test_what_is_written_today_has_the_keys_of_version_1_and_the_docs_name_each(tmp_path):
    def keys(value):
        own = list(value) if isinstance(value, dict) else []
        inner = value.values() if isinstance(value, dict) else value
        return {*own}.union(*map(keys, inner)) if isinstance(value, dict | list) else set()

    found = export.read(RELEASED / "export.json")
    written = keys(json.loads(found.model_dump_json(exclude={"spec"})))
    assert written == keys(json.loads((RELEASED / "export.json").read_text()) | {"spec": 0}) - {
        "spec"
    }
    page = (Path(__file__).parents[2] / "docs/reference/export.md").read_text("utf-8")
    assert [key for key in written if f"{key}`" not in page] == []


def changed(path, value):
    def change(text):
        found = inner = json.loads(text)
        for key in path[:-1]:
            inner = inner[key]
        inner[path[-1]] = value
        return json.dumps(found)

    return change


FIRST = ("release", "waves", 0)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "is no whole export"),
        (lambda text: "[" * 100_000, "is no whole export"),
        (lambda text: (RELEASED / "result.json").read_text(), "is no export, and holds no sums"),
        (changed(["version"], 2), "version 2 .* Upgrade fedab"),
        (changed([*FIRST, "totals", 0, "sums", 0], 1.5e18), "at release.waves.0.totals.0.sums.0"),
        (changed([*FIRST, "totals", 0, "sums", 0], 2**64), "damaged.* outside its modulus"),
        (changed([*FIRST, "totals", 0, "sums"], [1]), "damaged.* 1 sums for"),
        (changed([*FIRST, "totals", 0, "counted"], 5), "at release.waves.0.totals.0.counted"),
        (changed([*FIRST, "plan", "epsilon"], float("nan")), "at release.waves.0.plan.epsilon"),
        (changed([*FIRST, "totals", 0, "retired"], 10**400), "damaged.* out of range"),
        (changed(["release", "stopped_windows"], -1), "damaged.* out of range"),
        (changed(["release", "enrolled"], [1, 1]), "damaged.* more devices counted than enrolled"),
        (changed(["spec", "arms"], ["new", "old"]), "damaged.* every arm of the spec"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, damage, words):
    (file := tmp_path / "e.json").write_text(damage((RELEASED / "export.json").read_text()))
    with pytest.raises(fedab.InvalidInput, match=words):
        fedab.analyse(file)


def test_an_export_replaces_nothing_but_an_export(tmp_path):
    (events := tmp_path / "events.json").write_text(mine := '{"file": "fedab-export"}')
    for path, words in ((events, "would overwrite"), (tmp_path / "no" / "e.json", "Cannot write")):
        with pytest.raises(fedab.InvalidInput, match=words):
            fedab.run(spec_of(GOAL), devices=100, export=path)
    assert events.read_text() == mine
    events.write_bytes((RELEASED / "export.json").read_bytes())
    export.check_path(events)


def test_a_result_goes_into_pandas_with_flat_columns_that_never_change():
    rng, median = np.random.default_rng(0), {"name": "t", "bounds": [0, 9], "quantile": 0.5}
    segments = [{"name": "c", "values": ["de"]}]
    spec = spec_of(GOAL, median | {"missing": 0}, waves={"devices": 4_000}, segments=segments)
    arm = binary(400, 1_000) | {"t": rng.uniform(0, 9, 1_000), "c": np.arange(1_000) % 2.0}
    rich = fedab.Result(**dict(result_of(spec, release_of(spec, [[arm, arm]] * 2))))
    bare = spec_of()
    poor = fedab.Result(**dict(result_of(bare, release_of(bare, [[binary(0, 50)] * 2]))))
    rows = {"effects": 2, "looks": 4, "waves": 4, "segments": 2, "decisions": 1, "arms": 2}
    for table, count in rows.items():
        frame = rich.to_pandas(table)
        assert len(frame) == count and list(frame) == list(poor.to_pandas(table))
        assert frame.columns.is_unique and frame.map(lambda x: x is None or np.isscalar(x)).all(
            axis=None
        )
    first, effect = rich.to_pandas().iloc[0], rich.effects[0]
    assert (first.metric, first.lower, first.lift_upper) == ("x", effect.lower, effect.lift.upper)
    assert list(rich.to_pandas("looks").wave) == [1, 1, 2, 2]
    assert poor.to_pandas().lift_estimate.isna().all()


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(fedab.InvalidInput, match="pip install pandas"):
        fedab.analyse(RELEASED / "export.json").to_pandas()
