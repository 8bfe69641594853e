"""A daemon that comes back at the same address, and the gates that hold its work."""

import json
import signal

from tests.chaos.processes import Process, spare_port, until


class Daemon:
    def __init__(self, module, command, settings, variables=()):
        self.address = f"127.0.0.1:{spare_port()}"
        self.lives = []
        named = {f"FEDAB_{name.upper()}": value for name, value in settings.items()}
        self._launch = module, [command, "--listen", self.address], named | dict(variables)

    @property
    def process(self):
        return self.lives[-1]

    def launch(self):
        self.lives.append(Process.python(*self._launch))

    def await_ready(self):
        self.process.await_output("is listening on")

    def start(self):
        self.launch()
        self.await_ready()

    def kill(self):
        self.process.kill()

    def terminate(self):
        self.process.signal(signal.SIGTERM)
        assert self.process.wait() == 0, self.process.output

    def clean_up(self):
        for life in self.lives:
            life.clean_up()


class Estimator(Daemon):
    def __init__(self, token):
        super().__init__("fedab", "estimator", {"estimator_token": token})
        self.token = token


class Gated(Daemon):
    """An aggregator or a trustee. See `gated` for the gates' names."""

    def __init__(self, command, gates, settings, piece, hold=None):
        variables = {"CHAOS_GATES": gates, "CHAOS_PIECE": piece or "", "CHAOS_HOLD": hold or ""}
        super().__init__("tests.chaos.gated", command, settings, variables)
        self._gates = gates
        gates.mkdir()

    def close_gate(self, name, let_through=0):
        draft = self._gates / "draft"
        draft.write_text(str(let_through))
        draft.rename(self._gates / name)

    def open_gate(self, name):
        (self._gates / name).unlink()
        self._release(name)

    def kill(self):
        super().kill()
        self._release("*")

    def _release(self, name):
        for mark in self._gates.glob(f"{name}.held.*"):
            mark.unlink(missing_ok=True)

    def held(self, name):
        """The id of the process that waits at the gate, if one does."""
        return next((int(mark.suffix[1:]) for mark in self._gates.glob(f"{name}.held.*")), None)

    def await_held(self, name):
        return until(lambda: self.held(name), f"work to reach {name}")

    def crash_at(self, name):
        self.await_held(name)
        self.kill()
        self.open_gate(name)

    def noise(self, nonce, arm):
        """Every noise that it has drawn for an arm of a wave, over all its lives."""
        paths = sorted(self._gates.glob("noise.*.json"))
        notes = (json.loads(path.read_text()) for path in paths)
        return [drawn for *total, drawn in notes if total == [nonce.hex(), arm]]
