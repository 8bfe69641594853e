"""What a release stored must open, whole, in every later one. Never regenerate these fixtures.

Each folder holds a database and six devices' state files, with an experiment stopped at every
step: device 0 has answered it, and device 1 has saved an answer that it has not sent.
`counts-so-far.json` has the sums of the counts that had been drawn by then.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fedab_client import AsyncDevice
from fedab_common.wire import rpcs
from tests.support.system import ANY_CROWD, running

FORMATS = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*"))


@pytest.mark.slow
@pytest.mark.parametrize("stored", FORMATS, ids=lambda path: path.name)
async def test_stored_experiments_open_and_finish_exactly(stored, tmp_path, drawn):
    folder = shutil.copytree(stored, tmp_path / "copy")
    earlier = json.loads((folder / "counts-so-far.json").read_text())
    async with running(str(folder / "aggregator.db")) as system:
        states = [folder / f"device-{number}.json" for number in range(6)]
        devices = [AsyncDevice(system.tap, state=state, policy=ANY_CROWD) for state in states]
        assert devices[1].spent().epsilon == 5
        assert devices[1].arms() == dict.fromkeys(earlier, "b")
        assert await system.released_sums("released") == earlier.pop("released")

        await system.enrol("a", "enrolling", token="an-unused-enrolment-token")
        await system.collect("enrolling")
        for name, so_far in earlier.items():
            expected = np.array(so_far)
            while (status := await system.settled(name)).state == "collecting":
                for number, device in enumerate(devices):
                    await device.step(name)
                    expected[number % 2] += drawn.popitem()[1] if drawn else 0
                closing = {"experiment": name, "attempt": 1, "step": status.step}
                await system.analyst(rpcs.CLOSE_STEP, **closing)
            assert await system.released_sums(name) == expected.tolist()
            assert [arm.reported for arm in status.arms] == [3, 3]
        assert devices[1].spent().epsilon == 6
