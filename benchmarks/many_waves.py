"""What a result costs as an experiment's waves pile up, through real servers and `Analyst`.

The waves are written straight into the aggregator's database, with sums drawn as in `simulate`.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import psutil

import fedab
from benchmarks.cost import show
from fedab.local_run.cluster import start_daemon
from fedab.simulation import noise
from fedab.simulation.population import Sample
from fedab_common.encoding import encode_many
from fedab_common.plan import Plan
from fedab_common.plan.rules import make_plan
from fedab_common.processes import QUIET_LIBRARIES
from fedab_common.release import ARRIVAL_PARTS
from fedab_common.secagg.group import WORD
from fedab_common.secagg.step import Step
from fedab_common.spec import Spec
from fedab_common.wire import convert
from fedab_server.aggregator.store import schema
from fedab_server.database.transactions import Database

_EACH = 500  # devices in an arm of a wave, of which a few drop out
_COMPARED = 5  # new waves


def spec_of(arms: int, metrics: int, values: int, waves: int, mechanism: str) -> Spec:
    rate = {"bounds": (0, 1), "missing": 0, "goal": "higher"}
    return Spec.parse(
        {
            "name": "many",
            "arms": [f"arm {arm}" for arm in range(arms)],
            "privacy": {"epsilon": 1.0, "delta": 1e-6, "mechanism": mechanism},
            "waves": {"devices": _EACH * arms * waves},
            "metrics": [{"name": f"rate {metric}", **rate} for metric in range(metrics)],
            "segments": [{"name": "country", "values": list(map(str, range(values)))}],
        }
    )


def store_waves(spec: Spec, database: Database) -> Iterator[None]:
    """Stores one more released wave at each step, as the aggregator would have."""
    rng, number = np.random.default_rng(0), 0
    plan: Plan = make_plan(spec, [_EACH] * len(spec.arms))

    @cache
    def sample(counted: int, _variant: int) -> Sample:
        rows = {column: rng.binomial(1, 0.1, counted) * 1.0 for column in spec.columns}
        rows["country"] = rng.integers(len(spec.segments[0].labels), size=counted) * 1.0
        values = np.column_stack(list(encode_many(spec, rows)))
        return Sample(counted, values.mean(axis=0)[None], (values**2).mean(axis=0)[None])

    while True:
        number += 1
        wave = {"experiment": 1, "number": number, "nonce": rng.bytes(16), "step": Step.REVEAL}
        wave |= {"state": "ended", "outcome": "released", "reason": ""}
        wave |= {"seconds_left": 0, "counted_until": 0}
        wave["plan"] = convert.plan_to_wire(plan).SerializeToString()
        with database.write() as connection:
            key = connection.scalar(schema.waves.insert().values(wave).returning(schema.waves.c.id))
            for index, arm in enumerate(plan.arms):
                counted = _EACH - int(rng.integers(10))
                sums = noise.sums(spec, arm.noise, sample(counted, int(rng.integers(200))), rng)
                counts = dict.fromkeys(("invited", "advertised", "shared"), _EACH)
                counts |= {"counted": counted, "revealed": counted, "wave": key, "arm": index}
                order = rng.multinomial(counted, [1 / ARRIVAL_PARTS] * ARRIVAL_PARTS).tolist()
                stored = {"sums": sums.astype(WORD).tobytes(), "by_arrival": order}
                connection.execute(schema.totals.insert().values(**stored, **counts))
            connection.execute(schema.arms.update().values(enrolled=_EACH * number))
        yield


def cpu_of(call: Callable[[], object]) -> float:
    """The CPU seconds that a call takes in this process and in the servers together."""

    def spent() -> float:
        servers = psutil.Process().children(recursive=True)
        return time.process_time() + sum(sum(each.cpu_times()[:2]) for each in servers)

    before = spent()
    call()
    return spent() - before


def measure(spec: Spec, waves: int) -> None:
    with tempfile.TemporaryDirectory() as folder, start_daemon("estimator") as estimator:
        path = str(Path(folder, "fedab.db"))
        with (
            start_daemon("server", database=path, estimator=estimator) as server,
            fedab.Analyst(server, patience=600) as analyst,
            closing(Database(path)) as database,
        ):
            analyst.create(spec)
            storing = store_waves(spec, database)
            for _ in range(max(waves - _COMPARED, 1)):
                next(storing)
            first = cpu_of(lambda: analyst.result(spec.name))
            show("the first result, nothing remembered", f"{first:.1f} s of CPU")
            later = []
            for _ in range(min(_COMPARED, waves - 1)):
                next(storing)
                later.append(cpu_of(lambda: analyst.result(spec.name)))
            if later:
                usual = statistics.median(later)
                figures = f"{usual:.2f} s of CPU = {usual / first:.3f} ×"
                show("a result after each new wave", f"{figures}, at most {max(later):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, usual in (("waves", 365), ("arms", 20), ("metrics", 3), ("values", 4)):
        parser.add_argument(f"--{name}", type=int, default=usual)
    parser.add_argument("--mechanism", default="pbm")
    given = parser.parse_args()
    os.environ.update(QUIET_LIBRARIES)
    measure(spec_of(**vars(given)), given.waves)


if __name__ == "__main__":
    main()
