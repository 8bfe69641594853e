"""The analyst's client for a running aggregator."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Self

from fedab import export as exports
from fedab.data import load_spec
from fedab.printable import Result, Status
from fedab_common import credentials, limits
from fedab_common.errors import Aborted, InvalidInput, NotFound
from fedab_common.record import building_many
from fedab_common.release import Release
from fedab_common.spec import Alternative, Analysis, Estimand, IntervalKind, Spec
from fedab_common.wire import convert, rpcs
from fedab_common.wire.connection import Connection
from fedab_common.wire.rpcs import Request, Response, Rpc
from fedab_common.wire.v1 import analyst_pb2 as pb
from fedab_common.wire.v1.rollout_pb2 import GetRolloutRequest

_POLL_SECONDS = 0.25
_LONGEST_KEY = 10_000  # characters


class Analyst:
    """Creates, steers and reads the experiments of a running aggregator.

    `server` is HOST:PORT, or several replicas separated by commas. `token` is the analysts'
    credential. TLS is on when `ca` is given or the host is not loopback, unless `insecure`. A
    failed call is retried for `patience` seconds, and then raises `Unavailable`.
    """

    def __init__(
        self,
        server: str = "127.0.0.1:7070",
        *,
        token: str | None = None,
        ca: str | PathLike[str] | None = None,
        insecure: bool = False,
        patience: float = 5.0,
    ) -> None:
        self._server = server
        self._token = token and credentials.check_token("analyst token", token)
        self._connection = Connection(
            server,
            ca=ca,
            insecure=insecure,
            patience=patience,
            largest_response=limits.MAX_RELEASE_BYTES,
        )

    def create(
        self,
        spec: str | PathLike[str] | Mapping[str, Any] | Spec,
        *,
        traffic: float | str | None = None,
        signed_by: Sequence[str | PathLike[str]] = (),
    ) -> Status:
        """Creates an experiment and opens its enrolment.

        `spec` is a TOML file's path, or a mapping with its keys. `traffic` and `signed_by` are as
        in the methods of those names.
        """
        request = pb.CreateExperimentRequest(
            spec=load_spec(spec).to_json(),
            traffic=None if traffic is None else _share(traffic),
            signers=_public_keys(signed_by),
        )
        return _status(self._call(rpcs.CREATE_EXPERIMENT, request))

    def experiments(self) -> list[Status]:
        """The status of every experiment on the server."""
        found: list[Status] = []
        request = pb.ListExperimentsRequest()
        while page := self._call(rpcs.LIST_EXPERIMENTS, request).experiments:
            found.extend(map(_status, page))
            request.after = page[-1].name
        return found

    def status(self, experiment: str) -> Status:
        """The experiment's state, its waves, and how many devices have come."""
        return _status(self._call(rpcs.GET_STATUS, pb.GetStatusRequest(experiment=experiment)))

    def issue_tokens(self, experiment: str, count: int) -> list[str]:
        """Issues single-use enrolment tokens. From now on, the shared key no longer admits here."""
        if not (isinstance(count, Integral) and 1 <= count <= limits.MAX_DEVICES):
            raise InvalidInput(
                f"The number of tokens must be an integer from 1 to {limits.MAX_DEVICES:,}."
            )
        tokens = [credentials.new_token() for _ in range(count)]
        for start in range(0, count, limits.MAX_TOKENS_PER_CALL):
            hashes = map(credentials.digest, tokens[start : start + limits.MAX_TOKENS_PER_CALL])
            self._call(
                rpcs.ISSUE_TOKENS, pb.IssueTokensRequest(experiment=experiment, token_hashes=hashes)
            )
        return tokens

    def signed_by(self, experiment: str, keys: Sequence[str | PathLike[str]]) -> Status:
        """Admits each subject of a JWT once, if one of these PEM files has its signer's public key.

        They replace any earlier keys. From now on, the shared key no longer admits here.
        """
        request = pb.SetSignersRequest(experiment=experiment, signers=_public_keys(keys))
        return _status(self._call(rpcs.SET_SIGNERS, request))

    def traffic(self, experiment: str, share: float | str) -> Status:
        """Admits this share of new devices, such as 0.1 or "10%". The others see the control."""
        request = pb.SetTrafficRequest(experiment=experiment, traffic=_share(share))
        return _status(self._call(rpcs.SET_TRAFFIC, request))

    def stop(self, experiment: str, *, show: str | None = None) -> Status:
        """Closes enrolment, and has every device show this arm; by default the control."""
        return _status(self._call(rpcs.STOP, pb.StopRequest(experiment=experiment, show=show)))

    def rollout(self, experiment: str) -> dict[str, Any]:
        """Returns the arms, weights, traffic and any shipped arm, for a page to inline."""
        request = GetRolloutRequest(experiment=experiment)
        return convert.to_dict(self._connection.call(rpcs.GET_ROLLOUT, request, None))

    def delete(self, experiment: str, *, keep_result: bool = False) -> None:
        """Removes an experiment that has ended, or only its rows for single devices."""
        request = pb.DeleteRequest(experiment=experiment, keep_result=keep_result)
        done = self._call(rpcs.DELETE, request).done
        with suppress(NotFound):  # the server has finished it meanwhile
            while not done:
                time.sleep(_POLL_SECONDS)
                done = self._call(rpcs.DELETE, request).done

    def collect(self, experiment: str) -> Status:
        """Starts a wave now. Without [waves] in the spec it is the only one, and ends enrolment."""
        request = pb.StartCollectionRequest(experiment=experiment, collection=os.urandom(16))
        return _status(self._call(rpcs.START_COLLECTION, request))

    def close_enrolment(self, experiment: str) -> Status:
        """Takes no more devices. The last wave follows as soon as all are ready."""
        request = pb.CloseEnrolmentRequest(experiment=experiment)
        return _status(self._call(rpcs.CLOSE_ENROLMENT, request))

    def advance(self, experiment: str, *, step: int | None = None, force: bool = False) -> Status:
        """Ends the open step now; with `step`, only if it is that one.

        Raises `OutOfStep` if step 4 still lacks shares, unless `force` gives the wave up.
        """
        now = self.status(experiment)
        request = pb.CloseStepRequest(
            experiment=experiment, attempt=now.attempt, step=step or now.step, force=force
        )
        return _status(self._call(rpcs.CLOSE_STEP, request))

    def wait(
        self,
        experiment: str,
        *,
        timeout: float | None = None,
        progress: Callable[[Status], object] | None = None,
        wave: int | None = None,
    ) -> Status:
        """Returns when the experiment or the given wave has ended, or after `timeout` seconds."""
        started = time.monotonic()
        while True:
            status = self.status(experiment)
            if progress:
                progress(status)
            if status.state not in ("enrolling", "collecting"):
                return status
            if any(each.number == wave and each.state != "running" for each in status.waves):
                return status
            if timeout is not None and time.monotonic() - started >= timeout:
                return status
            time.sleep(_POLL_SECONDS)

    def result(
        self,
        experiment: str,
        *,
        confidence: float | None = None,
        estimand: Estimand | None = None,
        interval: IntervalKind | None = None,
        alternative: Alternative | None = None,
        trust_enrolment: bool = False,
        missing_at_random: bool | None = None,
    ) -> Result:
        """Analyses the stored sums. Any number of analyses costs no further privacy.

        With `trust_enrolment`, you vouch that no stranger had the enrolment key. With
        `missing_at_random`, you vouch that the devices that are missing are like the rest.
        """
        changes = {
            "confidence": confidence,
            "estimand": estimand,
            "interval": interval,
            "alternative": alternative,
            "missing_at_random": missing_at_random,
        }
        Analysis().changed(**changes)
        request = pb.GetResultRequest(
            experiment=experiment,
            analysis=changes,
            trust_enrolment=trust_enrolment,
            result_only=True,
        )
        try:
            result = self._call(rpcs.GET_RESULT, request).result
        except Aborted as error:
            raise Aborted(str(error), self.status(experiment).code) from None
        with building_many():
            return Result.model_validate(convert.to_dict(result) | {"source": self._server})

    def export(self, experiment: str, file: str | PathLike[str]) -> None:
        """Writes the spec, plans, counts and released sums to one JSON file, for `fedab.analyse`.

        The file holds nothing of a single device, and outlives the experiment's deletion.
        """
        exports.check_path(file)
        exports.write(file, *self._released(experiment), self._server)

    def cancel(self, experiment: str, *, collection_only: bool = False) -> Status:
        """Ends the experiment for good, and shows the control; or only its running wave."""
        request = pb.CancelRequest(experiment=experiment, for_good=True)
        if collection_only:
            request.attempt = self.status(experiment).attempt
        return _status(self._call(rpcs.CANCEL, request))

    def close(self) -> None:
        """Closes the connection, and changes no experiment. A `with` block does so too."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _released(self, experiment: str) -> tuple[Spec, Release]:
        found = self._call(rpcs.EXPORT, pb.ExportRequest(experiment=experiment))
        return Spec.parse(found.spec), convert.release_from_wire(found.release)

    def _call(self, rpc: Rpc[Request, Response], request: Request) -> Response:
        return self._connection.call(rpc, request, self._token)


def _status(message: pb.Status) -> Status:
    return Status.model_validate(convert.to_dict(message))


def _share(given: float | str) -> float:
    text = str(given).strip()
    with suppress(ValueError):
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= share <= 1:
            return share
    raise InvalidInput(
        f"The traffic must be from 0% to 100%, such as 10% or 0.1: not {text!r:.40}."
    )


def _public_keys(paths: Sequence[str | PathLike[str]]) -> list[str]:
    keys = []
    for path in [paths] if isinstance(paths, str | PathLike) else paths:
        try:
            with Path(path).open(encoding="utf-8-sig", errors="replace") as file:
                keys.append(file.read(_LONGEST_KEY))
        except OSError as error:
            raise InvalidInput(f"Cannot read the public key {path}: {error.strerror}.") from None
        if "PRIVATE KEY" in keys[-1] or "-----BEGIN PUBLIC KEY-----" not in keys[-1]:
            raise InvalidInput(
                f"{path} must hold a PEM public key, and no private one. Nothing was sent. "
                "`openssl pkey -in PRIVATE.pem -pubout` prints it."
            )
    return keys
