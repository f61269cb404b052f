"""Rule: every row is accounted for. `make bench-rows` plays a thousand more of these."""

import pytest

from support.sequences import Sequence


@pytest.mark.parametrize("seed", range(30))
def test_a_random_sequence_loses_and_doubles_nothing(seed, tmp_path):
    Sequence(seed, tmp_path).play()
