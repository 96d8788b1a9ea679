from benchmarks.turnover import Site
from commonpool_broker.replica.outcomes import NAMED_TENANTS
from tests.live import eventually


def test_members_and_tenants_that_have_gone_leave_no_series_and_no_keys():
    def left_behind():
        traces = site.traces()
        # A pool's latest round stays, and the next replaces it.
        fields = {key: [f for f in each if f != b"round"] for key, each in traces.fields.items()}
        # A bill must see a tenant's last seconds, so those series stay for an hour, up to a number.
        held = [
            {s for s in each if s[0] == "commonpool_held_seconds_total"} for each in traces.series
        ]
        assert all(len({dict(s[1:])["tenant"] for s in each}) <= 3 * NAMED_TENANTS for each in held)
        return [each - kept for each, kept in zip(traces.series, held, strict=True)], fields

    with Site(lease=1) as site:
        site.start()
        baseline = left_behind()
        site.turn_over(108)
        eventually(lambda: left_behind() == baseline)
        # With a later visitor in each pool, not even the rounds name an earlier one.
        eventually(lambda: site.turn_over(3) or not names_any(site.traces().stored, range(108)))


def names_any(stored, numbers):
    return any(b'"visitor-%d"' % number in stored for number in numbers)
