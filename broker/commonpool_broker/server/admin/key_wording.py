"""Keys in words, for the terminal and the web page."""

from collections.abc import Iterable

from commonpool._inputs.units import UNLIMITED
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.server.admin.wording import TextTable, age, count, moment


def usage(key: admin.KeyStatus) -> TextTable:
    """A row for each of one key's counts."""

    def limit(each: admin.KeyUsage) -> str:
        if each.HasField("limit"):
            return each.limit + " (shadow)" * each.shadow
        return f"{UNLIMITED} (window: {each.window})" if each.window else UNLIMITED

    rows = [
        [
            *(each.resource, limit(each), count(each.used)),
            count(each.left) if each.HasField("left") else "-",
            age(each.resets_in + 0.999) if each.resets_in else "-",
        ]
        for each in key.usage
    ]
    return TextTable(("RESOURCE", "LIMIT", "USED", "LEFT", "MORE IN"), rows)


def top(keys: Iterable[admin.KeyRequests]) -> TextTable:
    """What the keys' callers have lately been told."""
    # Admissions are known only for keys whose permits are counted.
    rows = [
        [k.key, f"{k.refused:,}", f"{k.shadowed:,}", f"{k.admitted:,}" if k.admitted else "-"]
        for k in keys
    ]
    return TextTable(("KEY", "REFUSED", "A SHADOW WOULD REFUSE", "ADMITTED"), rows)


def overrides(listed: Iterable[admin.KeyOverride]) -> TextTable:
    """A row for each."""
    rows = [
        [
            each.key,
            f"plan {each.plan}"
            if each.plan
            else ", ".join(f"{x.resource}={x.limit}" for x in each.limits),
            *(each.by, moment(each.at), moment(each.until) if each.HasField("until") else "-"),
        ]
        for each in listed
    ]
    return TextTable(("KEY", "OVERRIDE", "BY", "SINCE", "UNTIL"), rows)
