"""The stored form of averages: JSON text, with a version."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from commonpool._base.arrays import Array
from commonpool._base.errors import UsageError
from commonpool._policy.average import Average

_VERSION = 1
_LARGEST = 1e30


class SavedAgent(NamedTuple):
    """The saved state of one agent in a pool of slots. `average` and `debt` are by resource."""

    average: dict[str, float]
    debt: dict[str, float]
    rounds: float


class SavedAverage(NamedTuple):
    """A share's saved average for one resource, with one entry per agent."""

    value: Array
    rounds: Array


#: The true average and the one that the policy steers by, each by resource.
SavedShare = tuple[dict[str, SavedAverage], dict[str, SavedAverage]]


def dump_share(names: Sequence[str], granted: Average, steering: Average) -> str:
    """The text for a share's two averages."""

    def by_name(average: Average) -> dict[str, object]:
        rounds = np.broadcast_to(average.rounds, average.value.shape)
        return {
            name: {"value": value.tolist(), "rounds": (n[:1] if np.ptp(n) == 0 else n).tolist()}
            for name, value, n in zip(names, average.value, rounds, strict=True)
        }

    return _dump("share", granted=by_name(granted), steering=by_name(steering))


def load_share(text: str, agents: int) -> SavedShare:
    """Parses and checks text from `dump_share`."""

    def one(entry: Any) -> SavedAverage:
        value, rounds = _numbers(entry["value"]), _numbers(entry["rounds"])
        if value.size != agents:
            raise UsageError(f"the saved averages are of {value.size} agents, not {agents}")
        return SavedAverage(value.reshape(agents), np.broadcast_to(rounds, agents))

    with _reading(text, "share") as saved:
        granted, steering = (
            {name: one(entry) for name, entry in saved[key].items()}
            for key in ("granted", "steering")
        )
        return granted, steering


def restore(average: Average, names: Sequence[str], saved: dict[str, SavedAverage]) -> None:
    """Fills in a new average. A resource that was not saved starts afresh."""
    if not any(name in saved for name in names):
        raise UsageError(
            f"the saved averages have none of this pool's resources ({', '.join(names)})"
        )
    rounds = np.zeros(average.value.shape)
    for index, name in enumerate(names):
        if name in saved:
            average.value[index], rounds[index] = saved[name]
    np.minimum(rounds, average.window, out=rounds)
    average.rounds = rounds if np.ptp(rounds) else float(rounds[0, 0])


def dump_slots(agents: dict[str, SavedAgent]) -> str:
    """The text for the agents in a pool of slots."""
    return _dump("slots", agents={name: agent._asdict() for name, agent in agents.items()})


def load_slots(text: str) -> dict[str, SavedAgent]:
    """Parses and checks text from `dump_slots`."""

    def by_name(entry: Any, least: float) -> dict[str, float]:
        return {name: _numbers(value, least).item() for name, value in entry.items()}

    with _reading(text, "slots") as saved:
        return {
            name: SavedAgent(
                by_name(agent["average"], 0.0),
                by_name(agent["debt"], -_LARGEST),
                _numbers(agent["rounds"]).item(),
            )
            for name, agent in saved["agents"].items()
        }


def _dump(kind: str, **parts: object) -> str:
    return json.dumps({"version": _VERSION, "kind": kind, **parts}, allow_nan=False)


@contextlib.contextmanager
def _reading(text: str, kind: str) -> Iterator[Any]:
    try:
        saved = json.loads(text)
        if saved["version"] != _VERSION:
            raise UsageError(
                f"the saved averages have format version {saved['version']!r:.20}, and this SDK "
                f"reads version {_VERSION}; upgrade commonpool, or start without them"
            )
        if saved["kind"] != kind:
            raise UsageError(
                f"the saved averages are of kind {saved['kind']!r:.20}, not {kind!r}; "
                "restore them where they were saved"
            )
        yield saved
    except UsageError:
        raise
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
        raise UsageError(
            "the saved averages are damaged; pass the text that save_averages() gave, or None"
        ) from None


def _numbers(value: Any, least: float = 0.0) -> Array:
    numbers = np.array(value, dtype=np.float64)
    if not ((least <= numbers) & (numbers <= _LARGEST)).all():
        raise ValueError
    return numbers
