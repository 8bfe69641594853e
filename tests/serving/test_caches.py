from fedab_common import caches


def test_a_cache_holds_many_small_values_and_few_large_ones():
    made = []

    @caches.within_memory(lambda value, name, share: value)
    def value(name, share):
        made.append(name)
        return caches.MOST_BYTES // share

    for _ in range(2):
        for name in range(5_000):
            value(name, 5_000)
    assert made == list(range(5_000))
    made.clear()
    for name in "ababcbca":
        value(name, 2)
    assert made == list("abca")
