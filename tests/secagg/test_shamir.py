import random
from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fedab_common.secagg import shamir
from fedab_common.secagg.shamir import PRIME


def dealt(rng, holders, threshold):
    secret = shamir.random_elements(16, rng.randbytes)
    return secret, shamir.split(secret, holders, threshold, rng.randbytes)


def chosen(rng, population, count, size):
    flags = np.zeros(size, bool)
    flags[rng.sample(list(population), count)] = True
    return flags


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 1000), st.integers(0, 2**32))
def test_threshold_shares_give_the_secret_and_one_fewer_do_not(holders, seed):
    rng = random.Random(seed)
    threshold = rng.randint(1, holders)
    secret, shares = dealt(rng, holders, threshold)
    counts = (threshold, holders, threshold - 1)
    held = np.array([chosen(rng, range(holders), count, holders) for count in counts])
    enough, everyone, too_few = shamir.combine(np.array([shares] * 3), held)
    assert enough.tolist() == everyone.tolist() == secret.tolist() != too_few.tolist()


def test_shares_are_values_of_the_polynomial_in_exact_arithmetic_at_the_extreme():
    top = (PRIME - 1).to_bytes(2, "little")
    shares = shamir.split(np.array([PRIME - 1], "<u2"), 1000, 1000, lambda n: top * (n // 2))
    for x in (1, 2, 999, 1000):
        assert shares[x - 1, 0] == -sum(pow(x, power, PRIME) for power in range(1000)) % PRIME


def test_every_element_is_equally_likely():
    words = np.arange(2**16, dtype="<u2")[::-1].tobytes()
    read = iter(words)
    elements = shamir.random_elements(PRIME, lambda n: bytes(next(read) for _ in range(n)))
    assert Counter(elements.tolist()) == Counter(range(PRIME))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(3, 70), st.integers(0, 2**32))
def test_corrupt_shares_are_located_up_to_the_decoding_radius(holders, seed):
    rng = random.Random(seed)
    threshold = rng.randint(1, holders)
    _, shares = dealt(rng, holders, threshold)
    held = chosen(rng, range(holders), rng.randint(threshold, holders), holders)
    wrong = chosen(rng, np.flatnonzero(held), (int(held.sum()) - threshold) // 2, holders)
    for slot in np.flatnonzero(wrong):
        element = rng.randrange(2)
        shares[slot, element] = (int(shares[slot, element]) + rng.randrange(1, PRIME)) % PRIME
    assert shamir.find_corrupt(shares, held, threshold).tolist() == wrong.tolist()
