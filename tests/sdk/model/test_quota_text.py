import pytest

from commonpool._model.quota_text import format_quota, parse_quota, parse_window, window_name
from commonpool._model.spec import MONTH, QuotaSpec

NAMES = {
    "5k/h": QuotaSpec(5000, 3600),
    "100k/d America/Los_Angeles": QuotaSpec(100_000, 86400, "America/Los_Angeles"),
    "1.5M/month Etc/GMT+8": QuotaSpec(1_500_000, MONTH, "Etc/GMT+8"),
    "1234567/90s": QuotaSpec(1_234_567, 90),
    "0/week": QuotaSpec(0, 604_800),
    "0.5/1.5s": QuotaSpec(0.5, 1.5),
    "100/30d": QuotaSpec(100, 2_592_000),
    "1E/90min": QuotaSpec(1e18, 5400),
    "7/s": QuotaSpec(7, 1),
}


@pytest.mark.parametrize(("text", "quota"), NAMES.items())
def test_a_quota_and_its_window_read_back(text, quota):
    assert format_quota(quota) == text
    assert window_name(quota) == text.partition("/")[2]
    assert parse_window(window_name(quota)) == (quota.period, quota.resets)
    assert parse_quota(text.split()[0], quota.resets) == quota


def test_a_window_may_be_typed_in_other_ways():
    assert parse_window(" /Day  utc ") == (86400, "UTC")
    assert parse_window("60 min") == (3600, None)


@pytest.mark.parametrize("text", ["", "m", "5", "32d", "90s UTC", "d Mars", "d UTC x"])
def test_a_bad_window_is_refused_with_a_remedy(text):
    with pytest.raises(ValueError, match=r'^".*" .+; .+'):
        parse_window(text)
