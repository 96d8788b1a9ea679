"""What to tell a user whose file has columns that cannot be placed."""

import re
import shlex
from itertools import islice

from commonpool._inputs.errors import InputError
from commonpool._inputs.text import closest, excerpt, printable
from commonpool_broker.simulation.trace.cells import is_gap
from commonpool_broker.simulation.trace.numbers import readings
from commonpool_broker.simulation.trace.roles import Layout
from commonpool_broker.simulation.trace.times import looks_like_a_date

_SAMPLE_ROWS, _SHOWN = 20, 12
_MEANINGS = {
    "requests": "if each row is one request",
    "demand": "if each row's amount lasts until the next",
    "sessions": "if each row has a start and an end",
}
_UNIX_TIME = re.compile(r"1[0-9]{9}(?:[0-9]{3})*(?:\.[0-9]+)?")


def sort_spare(layout: Layout) -> tuple[list[int], list[int], list[int]]:
    """The places of the spare columns that start with times, with numbers, and with other text."""
    rows = [row for _, row in islice(layout.table.rows(), _SAMPLE_ROWS)]
    times: list[int] = []
    numbers: list[int] = []
    texts: list[int] = []
    for place in layout.spare:
        cells = [row[place] for row in rows if not is_gap(row[place])] or ["0"]
        if looks_like_a_date(cells[0]):
            times.append(place)
        elif any(map(_is_amount, cells)):
            numbers.append(place)
        else:
            texts.append(place)
    if not (times or layout.places.keys() & {"time", "start"}):
        times = [place for place in numbers if rows and _UNIX_TIME.fullmatch(rows[0][place])]
    return times, [place for place in numbers if place not in times], texts


def listed(layout: Layout, places: list[int]) -> str:
    """The names of columns, for a message."""
    names = [excerpt(layout.table.header[place]) for place in places[:_SHOWN]]
    return ", ".join(names + ["..."] * (len(places) > _SHOWN))


def cannot_place(layout: Layout, role: str, *, kind_is_given: bool) -> InputError:
    """Quotes the header, and gives the flags that would fit what its columns hold."""
    table = layout.table
    where = f"{table.source}:{table.line}"
    if not layout.places and any(readings(c) or looks_like_a_date(c) for c in table.header):
        return InputError(
            f"{where}: no header stands above the rows; start the file with a name for each "
            "column, such as time,agent,resource,demand"
        )
    header = listed(layout, list(range(len(table.header))))
    lines = [f'{where}: the header is "{header}", and no column is known as the {role}. Try,']
    for kind, columns in _guesses(layout).items():
        if kind == layout.kind or not kind_is_given:
            pairs = ",".join(f"{each}={name}" for each, name in columns.items() if name)
            flags = f"--kind {kind} --columns {shlex.quote(printable(pairs))}"
            lines.append(f"  {_MEANINGS[kind]}: {flags}")
    times, numbers, texts = sort_spare(layout)
    if role == "demand" and len(numbers) > 1 and layout.places.keys() <= {"time", "resource"}:
        others = listed(layout, sorted(times + texts))
        lines.append(f"  if each column of numbers is one agent's demand: remove {others}")
    if len(lines) == 1:
        lines.append(f"  --columns {role}=NAME")
    return InputError("\n".join(lines))


def _guesses(layout: Layout) -> dict[str, dict[str, str]]:
    header = layout.table.header
    times, numbers, texts = ([header[p] for p in places] for places in sort_spare(layout))
    known = {role: "+".join(header[p] for p in places) for role, places in layout.places.items()}
    times = [known[role] for role in ("time", "start", "end") if role in known] + times
    names = {role: known.get(role, "") for role in ("tenant", "resource", "agent")}
    who = "" if names["agent"] or names["tenant"] else next(iter(texts), "")
    agents = names | {"agent": names["agent"] or who}
    if len(times) > 1 or layout.kind == "sessions":
        start, end = [*times, "NAME", "NAME"][:2]
        guesses = {"sessions": {"start": start, "end": end, **agents}}
        if layout.kind == "sessions" or "time" not in known:
            return guesses
    else:
        guesses = {}
    time = times[0] if times else numbers.pop(0) if numbers else "NAME"
    counts = [name for name in numbers if "token" in name.lower()]
    totals = [name for name in counts if "total" in name.lower()]
    amount = known.get("demand") or closest("demand", numbers) or next(iter(numbers), "NAME")
    size = known.get("demand") or "+".join(totals[:1] or counts[:2] or numbers[:1])
    return guesses | {
        "requests": {"time": time, **names, "tenant": names["tenant"] or who, "demand": size},
        "demand": {"time": time, **agents, "demand": amount},
    }


def _is_amount(cell: str) -> bool:
    return bool(readings(cell.rstrip("kKMGTPEi")))
