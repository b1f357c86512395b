from random import Random

from stream_ws.scheduling.policies.adaptive.ranking import SortedKeys


def test_sorted_keys_agree_with_a_sorted_list_as_their_blocks_split_and_empty():
    random = Random(0)
    keys = SortedKeys()
    present = []
    for _ in range(3):
        fresh = [key for key in random.sample(range(5000), 1500) if key not in present]
        for key in fresh:
            keys.add(key)
        present = sorted(present + fresh)
        assert keys.lowest(5000) == present
        # The lowest and the highest go in order, so that whole blocks empty at both ends.
        for key in present[:400] + present[-400:] + random.sample(present[400:-400], 400):
            keys.remove(key)
            present.remove(key)
            assert keys.lowest(10) == present[:10]
    for key in present:
        keys.remove(key)
    assert keys.lowest(1) == []
