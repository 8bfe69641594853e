"""What a compact report can hold. The proof errs less than once in 2¹⁰⁰; examples are fixed."""

import itertools
import math
import random
import tomllib
from functools import partial
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedab_common import encoding, privacy
from fedab_common.encoding import Cells, Histogram
from fedab_common.errors import InvalidInput
from fedab_common.prio import Prio3, proof, sum_vec
from fedab_common.prio.field import PRIME
from fedab_common.privacy.mechanisms import rounded
from fedab_common.spec import Spec
from fedab_common.trustee import compact, reports
from tests.prio.test_prio3 import shard, verify
from tests.trustee.rig import EVERY_KIND, Experiment, spec_text

KEY = "09" + "00" * 31
FIXED = settings(max_examples=60, deadline=None, derandomize=True)
TOP = 2**54 - 1


def spec_of(**keys):
    return Spec.parse(spec_text(KEY, reports="compact", **keys))


@st.composite
def specs(draw):
    metrics = draw(st.lists(st.sampled_from(EVERY_KIND["metrics"]), min_size=1, unique_by=str))
    splits = any("quantile" not in each and "denominator" not in each for each in metrics)
    return spec_of(
        metrics=metrics, segments=EVERY_KIND["segments"][: draw(st.integers(0, 2 * splits))]
    )


numbers = st.sampled_from([0, 0.25, 0.5, 1]) | st.floats(-0.5, 1.5) | st.floats()
labels = st.sampled_from([0, 1, 2, 3, -1, 0.5, math.nan])
people = st.fixed_dictionaries({}, optional={"x": numbers, "y": numbers, "s": labels, "t": labels})


def passing(circuit, vectors):
    """The counts of each vector that passes the real proof, and None for each other."""
    prio, rng = Prio3(b"ctx", circuit, -(-circuit.checks // 7)), random.Random(1)
    valid, _ = verify(prio, [shard(prio, vector, rng) for vector in vectors])
    return [
        [output.at(vector) % PRIME for output in circuit.outputs] if passes else None
        for vector, passes in zip(vectors, valid, strict=True)
    ]


def assert_one_devices(spec, counts, m):
    """The documented claim, checked from the channels alone."""
    assert all(0 <= count <= m for count in counts)
    whole, label_of = {}, {}
    for block in encoding.blocks(spec):
        own, metric = counts[block.place], block.metric
        if isinstance(block, Histogram):
            assert [count for count in own if count] in ([[m], []] if metric.skips else [[m]])
        elif not block.segment:
            cell = own if isinstance(block, Cells) else [own[0], m - own[0], m - own[1]]
            assert cell[0] + cell[1] == m or (metric.skips and cell == [0, 0, 0])
            assert metric.above is None or (cell[0] in (0, m) and cell[2] == 0)
            whole[metric.name] = cell
        else:
            filled = {at: own[at : at + 3] for at in range(0, len(own), 3) if any(own[at : at + 3])}
            assert list(filled.values()) == [cell for cell in [whole[metric.name]] if any(cell)]
            assert all(label_of.setdefault(block.segment.name, at) == at for at in filled)


def with_true_products(circuit, vector):
    """As a liar with any sense would send it."""
    vector = list(vector)
    for check, place in circuit.products.items():
        [left], [right] = circuit.factors(np.array([vector], object), 1)
        vector[place] = left[check] * right[check] % PRIME
    return vector


@FIXED
@given(specs(), people, st.integers(0, TOP))
def test_an_honest_report_passes_with_the_counts_that_the_privacy_proof_assumes(spec, values, u):
    """They are a full report's, where `down` and `spread` round with the mirror image of U."""
    m = 2 ** privacy.report_bits(spec) - 1
    circuit = compact.circuit(spec, m)
    vector = circuit.encode(compact.measure(spec, values, partial(rounded, m, chance=u)))
    channels = zip(encoding.layout(spec), encoding.encode(spec, values), strict=True)
    counts = [
        rounded(m, carried, TOP - u if term.endswith(("down", "spread")) else u)
        for (_, term), carried in channels
    ]
    assert passing(circuit, [vector]) == [counts]
    assert_one_devices(spec, counts, m)


@FIXED
@given(specs(), st.integers().map(random.Random))
def test_every_report_that_passes_is_one_devices_in_its_buckets_and_segments(spec, rng):
    circuit, vectors = compact.circuit(spec, 3), []
    for changes in 0, 1, 1, 2, 2, 3:
        vector = circuit.encode([rng.randint(0, most) for most in circuit.maxima])
        for _ in range(changes):
            vector[rng.randrange(circuit.length)] = rng.choice([0, 1, 1, 1, 2, -1, PRIME // 2 + 1])
        vectors += [vector, with_true_products(circuit, vector)]
    found = passing(circuit, vectors)
    assert found[0]
    for counts in filter(None, found):
        assert_one_devices(spec, counts, 3)


def test_of_all_vectors_of_bits_just_the_honest_ones_pass():
    threshold = {"name": "x", "above": 0.5, "missing": "skip"}
    spec = spec_of(metrics=[threshold], segments=EVERY_KIND["segments"][:1])
    circuit, m = compact.circuit(spec, 4095), 4095
    found = passing(circuit, list(itertools.product((0, 1), repeat=circuit.length)))
    honest = (
        encoding.encode(spec, {"x": x, "s": label}) for x in (0, 1, math.nan) for label in range(3)
    )
    assert {tuple(counts) for counts in found if counts} == {
        tuple(rounded(m, carried, 0) for carried in each) for each in honest
    }


def test_false_products_that_cancel_each_other_are_caught():
    circuit = compact.circuit(spec_of(segments=EVERY_KIND["segments"][:1]), 4095)
    vectors = []
    for more, less in itertools.permutations(circuit.products.values(), 2):
        vector = circuit.encode([2000, 100, 0])
        vector[more] += 1
        vector[less] -= 1
        vectors.append(vector)
    assert passing(circuit, vectors) == [None] * 12


def test_the_servers_sums_count_each_reports_constant():
    spec, rng = spec_of(**EVERY_KIND), random.Random(2)
    circuit = compact.circuit(spec, 3)
    prio = Prio3(b"ctx", circuit, -(-circuit.checks // 7))
    vectors = [circuit.encode([rng.randint(0, most) for most in circuit.maxima]) for _ in range(3)]
    _, sums = verify(prio, [shard(prio, vector, rng) for vector in vectors])
    assert sums == [sum(map(output.at, vectors)) for output in circuit.outputs]


def test_a_device_without_values_finds_as_many_buckets_and_multiplies_numbers_as_long():
    """Or a spec with many metrics would make buyers' reports a millisecond later."""
    binding = Experiment.at(KEY, reports="compact", **EVERY_KIND).binding
    with (
        mock.patch.object(Histogram, "bucket", autospec=True, return_value=0) as bucket,
        mock.patch.object(proof, "_gadget", wraps=proof._gadget) as gadget,
    ):
        reports.make(binding, "a", bytes(16), reports.measure(binding.spec, {}))
    assert bucket.call_count == 2
    [wires] = gadget.call_args_list[0].args
    assert wires[1:].min() >= PRIME - 1


def test_the_status_shows_the_value_if_the_device_has_another_circuit():
    """Which is why a device must read a spec just as the trustee does."""
    median = {"name": "x", "bounds": [0, 1], "missing": 0, "quantile": 0.5, "buckets": [0.5]}
    device = Prio3(b"ctx", sum_vec(1, 7), 2)
    servers = Prio3(b"ctx", compact.circuit(spec_of(metrics=[median]), 7), 2)
    sent = [shard(device, device.circuit.encode([x]), random.Random(x)) for x in range(8)]
    assert verify(servers, sent)[0] == [True] + [False] * 7


def test_rounding_draws_fresh_randomness_for_each_count():
    """Each of the four pairs has a chance of ¼, so one is missed less than once in 10¹¹."""
    spec = spec_of(metrics=[{"name": name, "bounds": [0, 2], "missing": 1} for name in "xy"])
    drawn = {tuple(reports.measure(spec, {})[::2]) for _ in range(100)}
    assert drawn == set(itertools.product((2047, 2048), repeat=2))


def test_a_typical_web_experiment_takes_under_5_kb(request):
    file = request.config.rootpath / "tests/verdicts/faults/price-of-privacy/spec.toml"
    keys = {key: tomllib.loads(file.read_text())[key] for key in ("metrics", "segments")}
    assert reports.size(Experiment.at(KEY, reports="compact", **keys).binding) < 4_800


@pytest.mark.parametrize("masks", ["peers", "both"])
def test_the_key_needs_reports_and_an_option_for_another_mode_drops_it(masks):
    with pytest.raises(InvalidInput, match='reports = "compact" needs masks = "trustee"'):
        spec_text(None, masks, reports="compact")
    assert not spec_of().with_masks(masks).is_compact
    assert spec_of().with_masks("trustee").is_compact


def test_a_spec_for_full_reports_is_served_without_the_key():
    assert "reports" not in spec_text(KEY, reports="full")
