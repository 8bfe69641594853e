import json

import pytest

from tests.chaos.people import CHANNELS, EXPERIMENT, METRIC
from tests.chaos.rig import STEPS

pytestmark = pytest.mark.chaos


@pytest.mark.parametrize("moment", ["saving", "unsent", "sent", "waiting"])
def test_a_device_killed_at_every_step_goes_on_from_its_state_file(rig, moment):
    rig.serve()
    rig.create()
    person = rig.add_shell_person()
    enrol = ("enrol", EXPERIMENT, "--arm", person.arm)
    if moment != "waiting":
        person.kill_at(moment, *enrol)
        assert rig.stored(0) == (moment == "sent")
    person.run(*enrol)
    person.run("record", EXPERIMENT, f"{METRIC}={person.outcome}")
    rig.play(0)

    for step in STEPS:
        rig.answer(step)
        others = len(rig.due(step))
        # After its last step a device has nothing to wait for, and exits.
        if (moment, step) != ("waiting", 4):
            person.kill_at(moment, "participate", EXPERIMENT)
            assert rig.stored(step) == others + (moment in ("sent", "waiting"))
        if (moment, step) == ("saving", 3):
            # These counts died with the process, and nothing that depends on them was sent.
            assert len(person.counts) == CHANNELS
            person.forget_counts()
        if rig.stored(step) == others:
            person.run("step", EXPERIMENT)
        assert rig.stored(step) == others + 1
        rig.close(step)

    rig.await_end()
    assert "reported" in person.run("participate", EXPERIMENT)
    assert json.loads(person.run("status", "--json"))["spent"] == {"epsilon": 1, "delta": 1e-6}
    rig.verify()
