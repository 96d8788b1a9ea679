"""Time zones' names as people write them, and their rules."""

import io
from functools import cache
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from zoneinfo import TZPATH, ZoneInfo, available_timezones

from commonpool._inputs.text import closest, quote

# A few of these are also zones, but EST, for one, stays on winter time all year.
_ABBREVIATIONS = {
    word: zone
    for zone, words in {
        "America/Los_Angeles": "pst pdt pt pacific",
        "America/Denver": "mst mdt mt mountain",
        "America/Chicago": "cst cdt ct central",
        "America/New_York": "est edt et eastern",
        "Europe/London": "bst",
        "Europe/Paris": "cet cest",
        "Asia/Kolkata": "ist",
        "Asia/Tokyo": "jst",
        "Australia/Sydney": "aest aedt",
    }.items()
    for word in words.split()
}


def parse_zone(text: str) -> str:
    """The zone's name as the IANA database spells it. `text` may be in any case.

    The text is only looked up in a list, and never used as a path.
    """
    word, zones = text.strip().casefold(), _zones()
    if meant := _ABBREVIATIONS.get(word.removesuffix(" time")):
        raise ValueError(
            f"{quote(text)} is a short name, which leaves the place or its daylight saving "
            f"in doubt; name a zone, such as {quote(meant)}"
        )
    if word in zones:
        return zones[word]
    remedy = 'name one from the IANA database, such as "UTC" or "America/Los_Angeles"'
    # The sign in Etc/GMT+8 is the opposite of the usual one, so an offset gets no guess.
    if not any(character.isdigit() for character in word):
        names = {key.rpartition("/")[2]: zone for key, zone in zones.items() if "/" in key} | zones
        if near := closest(word.replace(" ", "_"), names):
            remedy = f"did you mean {quote(names[near])}?"
    raise ValueError(f"{quote(text)} is not a time zone; {remedy}")


@cache
def zone_rules(name: str) -> ZoneInfo:
    """From our `tzdata`. `ZoneInfo(name)` prefers the host's, on which replicas could disagree."""
    return ZoneInfo.from_file(io.BytesIO(_data_of(_zones()[name.casefold()])), key=name)


@cache
def zone_names(name: str) -> tuple[str, ...]:
    """Every name of a zone, such as `Etc/UTC` and `UTC`, in an order that all of them give."""
    data = _data_of(_zones()[name.casefold()])
    return tuple(sorted(_by_data()[hash(data)]))


@cache
def _by_data() -> dict[int, list[str]]:
    groups: dict[int, list[str]] = {}
    for name in _zones().values():
        groups.setdefault(hash(_data_of(name)), []).append(name)
    return groups


def _data_of(name: str) -> bytes:
    if find_spec("tzdata"):
        return resources.files("tzdata").joinpath("zoneinfo", *name.split("/")).read_bytes()
    return next(path for root in TZPATH if (path := Path(root, name)).is_file()).read_bytes()


@cache
def _zones() -> dict[str, str]:
    # The system's own list differs between hosts, and has names such as "localtime".
    # Only a fake client makes do with it, since the SDK does not require tzdata.
    if find_spec("tzdata"):
        names = resources.files("tzdata").joinpath("zones").read_text("utf-8").split()
    else:
        names = sorted(available_timezones())
    return {name.casefold(): name for name in names if name != "Factory"}
