"""The errors for a caller that waited for permits and got none."""

from commonpool._base.errors import UsageError
from commonpool._limiter.bucket import Needs
from commonpool._limiter.call import Call
from commonpool._limiter.permits import Permits
from commonpool.v1 import broker_pb2 as wire


def too_large(pool: str, needs: Needs, call: Call) -> UsageError:
    """For a request that is larger than the whole of a quota."""
    whole = "per_key quota" if call.is_stopped_by_key else "quota"
    return UsageError(
        f"{ {b.name: n for b, n in needs} } is more than a whole {whole} of pool "
        f"{pool!r}, so it can never be admitted; ask for less, or raise the quota"
    )


def shortage(permits: Permits, call: Call, now: float) -> str:
    """Why a pool that works had no permits for the call."""
    if now < permits.paused_until:
        return f"the limiter is paused for {permits.paused_until - now:.1f} s more"
    limit, again = call.limit, f"{call.retry_after(now):,.1f} s"
    if limit == wire.LIMIT_KEY_UNKNOWN:
        return "the broker could not count the key; check its Redis"
    if limit == wire.LIMIT_KEY:
        return f"the key has spent its per_key quota, and has enough again in {again}"
    if limit == wire.LIMIT_QUOTA:
        return f"a quota is spent, and has enough again in {again}; see `commonpool status`"
    remedy = "Wait longer, send less, or raise the pool's capacity or burst"
    if not permits.local:
        rates = ", ".join(f"{b.capacity:.4g} {n}/s" for n, b in permits.buckets.items())
        return f"the pool earns {rates}, and had too few permits left. {remedy}"
    rates = ", ".join(f"{b.rate:.4g} {name}/s" for name, b in permits.buckets.items())
    return f"this process has {rates}, and had too few permits left. {remedy}"
