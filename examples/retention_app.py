"""The app's side of retention.toml. Each run is one visit:

    python retention_app.py SERVER TRUSTEE_KEY STATE_FILE ARM [--plays]

ARM stands for the answer of the app's flag system. docs/developers/apps.md runs it.
"""

import argparse

from fedab_client import Device, Policy

parser = argparse.ArgumentParser(description="One visit to an app that takes part in `retention`.")
for name in "server", "trustee_key", "state_file", "arm":
    parser.add_argument(name)
parser.add_argument("--plays", action="store_true")
given = parser.parse_args()

policy = Policy(
    trustees=[given.trustee_key],
    max_epsilon=1,
    max_delta=1e-6,
    budget_epsilon=10,
    budget_days=365,
)
with Device(given.server, state=given.state_file, policy=policy) as device:
    # Where the arms first differ. Show the arm that it returns: a stop overrides the flag.
    print("showing", device.enrol("retention", arm=given.arm, fallback="control"))

    # The same call on every day. The device works out which windows it falls in.
    if given.plays:
        device.record("retention", {"played": 1})

    # As the app is hidden, whether or not anything was recorded.
    for experiment, progress in device.step().items():
        print(experiment, progress.state, progress.reason)
