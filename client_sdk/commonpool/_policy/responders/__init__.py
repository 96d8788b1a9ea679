"""Each policy's half in the SDK: what agents ask for, given the signal and their private costs."""

from commonpool._policy.responders.aimd import AimdResponder
from commonpool._policy.responders.base import Responder
from commonpool._policy.responders.binary import BinaryResponder
from commonpool._policy.responders.fair import FairResponder
from commonpool._policy.responders.level import LevelResponder

RESPONDERS: dict[str, type[Responder]] = {
    "aimd": AimdResponder,
    "binary": BinaryResponder,
    "level": LevelResponder,
}
#: Quicker ones for agents with no cost of their own.
DEFAULT_COST_RESPONDERS = RESPONDERS | {"level": FairResponder}
