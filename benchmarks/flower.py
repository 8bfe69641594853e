"""What one round of Flower's SecAgg+ costs for each device.

Run it with the Python of an environment made from `requirements-flower.txt`. It drives Flower's
own `secaggplus_mod` and `SecAggPlusWorkflow`, unmodified, in one process and with no network,
checks the aggregate, and prints one JSON object.

CPU is the process's user and system time over all threads, divided by the devices that start.
  client   inside each device's `ClientApp`: the mod, and handing over its few values
  server   inside the workflow, less the time spent in the grid
Imports, set-up, logging and all serialisation are left out. So are the SuperLink, the SuperNodes,
gRPC and storage, which a deployment pays for on top.

Bytes are the sizes of Flower's protobuf `Message`s, to and from devices, with no transport
framing. Node ids are small numbers, where a deployment has 64-bit ones that take more room.

Flower keeps one share of each secret on the device, so K neighbours are K + 1 shares. Dropouts
leave after sharing their keys and before the masked upload; nothing more is sent to them. Flower
uses its default curve, modulus and quantisation, and adds no privacy noise.
"""

import os

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"

import argparse
import json
import logging
import sys
import time
from collections.abc import Iterable

import flwr
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.compat.common import recorddict_compat as compat
from flwr.server import LegacyContext
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.server.workflow import SecAggPlusWorkflow
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD
from flwr.server.workflow.constant import Key as WorkflowKey
from flwr.supercore.task_identity import TaskIdentity

RUN = SERVER = 1


def new_context(node: int) -> Context:
    return Context(run_id=RUN, node_id=node, node_config={}, state=RecordDict(), run_config={})


class MemoryGrid:
    """The one call of Flower's `Grid` that the workflow makes, answered by devices in memory."""

    def __init__(self, values: dict[int, np.ndarray], leaving: set[int]) -> None:
        self.values, self.leaving = values, leaving
        self.contexts = {node: new_context(node) for node in values}
        self.app = ClientApp(mods=[secaggplus_mod])
        self.app.train()(self._hand_over_values)
        self.seconds = self.client_seconds = 0.0
        self.bytes = {"up": 0, "down": 0}

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        start = time.process_time()
        replies = [self._ask(message) for message in messages]
        self.seconds += time.process_time() - start
        return replies

    def _ask(self, message: Message) -> Message:
        node = message.metadata.dst_node_id
        stage = message.content.config_records[RECORD_KEY_CONFIGS][Key.STAGE]
        if node in self.leaving and stage == Stage.COLLECT_MASKED_VECTORS:
            return Message(Error(code=0, reason="offline"), reply_to=message)
        received = self._carry(message, "down")
        start = time.process_time()
        reply = self.app(received, self.contexts[node])
        self.client_seconds += time.process_time() - start
        return self._carry(reply, "up")

    def _carry(self, message: Message, direction: str) -> Message:
        """Counts a message and copies it, as a wire would: the mod changes what it receives."""
        proto = message_to_proto(message)
        self.bytes[direction] += proto.ByteSize()
        return message_from_proto(proto)

    def _hand_over_values(self, message: Message, context: Context) -> Message:
        parameters = ndarrays_to_parameters([self.values[context.node_id]])
        result = FitRes(Status(Code.OK, ""), parameters, num_examples=1, metrics={})
        return Message(compat.fitres_to_recorddict(result, keep_input=False), reply_to=message)


def server_context(grid: MemoryGrid) -> LegacyContext:
    context = LegacyContext(new_context(SERVER), strategy=FedAvg())
    context.state.config_records[MAIN_CONFIGS_RECORD] = ConfigRecord({WorkflowKey.CURRENT_ROUND: 1})
    # No model is sent down: devices only report.
    context.state.array_records[MAIN_PARAMS_RECORD] = ArrayRecord()
    for node in grid.values:
        context.client_manager.register(GridClientProxy(node, grid, RUN))
    return context


def check_aggregate(context: LegacyContext, grid: MemoryGrid, tolerance: float) -> float:
    """The largest error of Flower's mean over the survivors."""
    record = context.state.array_records[MAIN_PARAMS_RECORD]
    if not record:
        sys.exit("Flower halted with no aggregate. Lower --threshold or --dropout.")
    (mean,) = parameters_to_ndarrays(compat.arrayrecord_to_parameters(record, keep_input=True))
    survivors = [value for node, value in grid.values.items() if node not in grid.leaving]
    error = float(np.abs(mean - np.mean(survivors, axis=0)).max())
    if not error <= tolerance:
        sys.exit(f"Flower's aggregate is off by {error:g}; quantisation explains {tolerance:g}.")
    return error


def measure(
    devices: int, neighbours: int, threshold: int, dropout: float, channels: int
) -> dict[str, object]:
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN, SERVER, 1
    rng = np.random.default_rng(0)
    nodes = list(range(SERVER + 1, SERVER + 1 + devices))
    leaving = set(rng.choice(nodes, round(dropout * devices), replace=False).tolist())
    grid = MemoryGrid({node: rng.uniform(-1, 1, channels) for node in nodes}, leaving)
    context = server_context(grid)
    workflow = SecAggPlusWorkflow(neighbours + 1, threshold, max_weight=1)

    start = time.process_time()
    workflow(grid, context)
    server_seconds = time.process_time() - start - grid.seconds

    step = 2 * workflow.clipping_range / workflow.quantization_range
    error = check_aggregate(context, grid, tolerance=2 * step)
    client_ms, server_ms = (1000 * s / devices for s in (grid.client_seconds, server_seconds))
    return {
        "flwr_version": flwr.__version__,
        "devices": devices,
        "dropped": len(leaving),
        "neighbours": neighbours,
        "threshold": threshold,
        "channels": channels,
        "cpu_ms_per_device": client_ms + server_ms,
        "client_cpu_ms_per_device": client_ms,
        "server_cpu_ms_per_device": server_ms,
        "bytes_per_device": sum(grid.bytes.values()) / devices,
        "bytes_up_per_device": grid.bytes["up"] / devices,
        "bytes_down_per_device": grid.bytes["down"] / devices,
        "aggregate_error": error,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--devices", type=int, default=100)
    parser.add_argument("--neighbours", type=int, default=60)
    parser.add_argument("--threshold", type=int, default=25)
    parser.add_argument("--dropout", type=float, default=0.1)
    parser.add_argument("--channels", type=int, default=2)
    given = parser.parse_args()
    if not 2 <= given.threshold <= given.neighbours < given.devices < 1024:
        parser.error("need 2 ≤ threshold ≤ neighbours < devices < 1024, where Flower's sum wraps")
    if given.neighbours % 2 and given.neighbours != given.devices - 1:
        parser.error("--neighbours must be even, or one less than --devices")
    if not 0 <= given.dropout < 1 or given.channels < 1:
        parser.error("need 0 ≤ dropout < 1 and at least one channel")
    logging.getLogger("flwr").setLevel(logging.ERROR)
    print(json.dumps(measure(**vars(given))))


if __name__ == "__main__":
    main()
