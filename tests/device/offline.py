"""A device's own logic, with the test in the server's place."""

import time

from fedab_client import Policy
from fedab_client.participant import Participant
from fedab_client.storage import MemoryStorage
from fedab_common.spec import Spec
from fedab_common.wire.v1.device_pb2 import EnrolResponse, Task
from tests.support.system import spec

WAVES = {"waves": {"devices": 100}, "metrics": [{"name": "x", "bounds": [0, 1], "missing": 0}]}


def participant(now=time.time, **policy):
    return Participant(MemoryStorage(), Policy(**policy), now)


def enrolled(device, name="test", **changes):
    text = Spec.parse(spec(name, **changes)).to_json()
    device.enrol_request(name, "a")
    device.enrolled(name, EnrolResponse(arm="a", spec=text, verification_key_hash=bytes(32)))
    return device


def enrolled_earlier(device, name="test", **changes):
    """It enrolled under the default policy, and has been given its own since."""
    enrolled(Participant(device._storage, Policy()), name, **changes)
    return device


def tell(device, name="test", wave=b"one", **task):
    return device.handle(name, device.begin_step(name), Task(collection=wave, **task))


def invite(device, name="test", wave=b"one"):
    return tell(device, name, wave, advertise=Task.Advertise())


def joined(device, name, value=1, **privacy):
    enrolled_earlier(device, name, privacy={"epsilon": 1.0, "delta": 1e-6} | privacy)
    device.record(name, {"x": value})
    return invite(device, name)


def kept(device, name="test"):
    """The enrolment, as the state file would hold it."""
    return getattr(device, "_participant", device)._storage._state.experiments[name]
