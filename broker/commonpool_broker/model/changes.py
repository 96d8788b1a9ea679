"""Warnings for the changes of config that start a count from zero."""

from collections.abc import Iterator, Mapping

from commonpool._inputs.text import quote
from commonpool._model.quota_text import format_quota
from commonpool._model.spec import PoolSpec
from commonpool._model.windows import same_windows


def counts_from_zero(
    before: Mapping[str, PoolSpec], after: Mapping[str, PoolSpec]
) -> Iterator[str]:
    """A warning wherever one count goes and another comes, as after a change of name or window.

    A pool's own quotas are left to `NewCounts`, which also sees a change across a restart.
    """
    gone = [name for name, spec in before.items() if spec.counts and name not in after]
    for name, spec in after.items():
        if name not in before:
            if gone and spec.counts:
                yield (
                    f"pool {quote(name)} starts its counts from zero, and those of pool "
                    f"{quote(gone[0])} stay under that name; if it is the same pool, set its "
                    "quotas with `commonpool pool spent`"
                )
            continue
        old, new = _of_keys(before[name]), _of_keys(spec)
        lost, fresh = sorted(old.keys() - new.keys()), sorted(new.keys() - old.keys())
        if lost and fresh:
            yield (
                f"in pool {quote(name)}, each key starts {new[fresh[0]]} from zero, and what it "
                f"has spent of {old[lost[0]]} no longer counts; put the old name and window back "
                "to keep that"
            )


def starts_from_zero(quota: str, tenant: str, left_behind: str) -> str:
    """The warning, for the log and for `status`."""
    whose = f"tenant {quote(tenant)}'s" if tenant else "the"
    return (
        f"{whose} quota of {quota} began from zero, and the {left_behind} that was spent before "
        "the config changed does not count; if it should, set it with `commonpool pool spent`"
    )


def _of_keys(spec: PoolSpec) -> dict[tuple[str, float, str], str]:
    return {
        (each.name, quota.period, same_windows(quota)[0].resets or ""): (
            f"{format_quota(quota)} for {quote(each.name)}"
        )
        for each, quotas in zip(spec.resources, spec.key_quotas, strict=True)
        for quota in quotas
        if quota.period
    }
