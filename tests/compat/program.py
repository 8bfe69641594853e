"""A program written against the first release's public API. It runs under either version.

python program.py SERVER FOLDER EXPERIMENT,... ACTION NUMBER...
"""

import sys
import time

from fedab import Analyst
from fedab_client import Device, Policy

server, folder, names, action, *numbers = sys.argv[1:]
policy = Policy(max_epsilon=10_000, min_honest=2)

with Analyst(server, patience=30) as analyst:
    for name in names.split(","):
        while (
            status := analyst.status(name)
        ).state == "collecting" and status.seconds_left is None:
            time.sleep(0.05)
        for number in map(int, numbers):
            with Device(server, state=f"{folder}/{number}.json", policy=policy) as device:
                if action == "enrol":
                    device.enrol(name, arm="ab"[number % 2])
                    device.record(name, {"x": number / 10})
                else:
                    print(device.step(name).state)
