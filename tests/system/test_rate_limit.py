import pytest
from pyrate_limiter import RateItem

from sunvane_services.gateway.guard import _new_bucket


@pytest.mark.parametrize("rate", [0.1, 2.5, 500, 3000])
def test_a_client_gets_four_seconds_worth_at_once_and_then_its_rate(rate):
    bucket, start = _new_bucket("client", rate), 10**9

    def admitted(millisecond, requests):
        return sum(bucket.put(RateItem("client", start + millisecond)) for _ in range(requests))

    assert admitted(0, int(5 * rate) + 2) == int(4 * rate) + 1
    later = sum(admitted(1000 * second, int(rate) + 2) for second in range(1, 11))
    assert later == pytest.approx(10 * rate, rel=0.01)
