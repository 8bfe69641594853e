apiVersion: v1
kind: ConfigMap
metadata:
  name: fedab-experiment
data:
  spec.toml: |
    name = "checkout"
    arms = ["old", "new"]

    [privacy]
    epsilon = 1.0
    delta = 1e-6

    [aggregation]
    # Nobody drops out of the simulated fleet, so each step closes long before this.
    step_seconds = 120

    [[metrics]]
    name = "bought"
    bounds = [0, 1]
