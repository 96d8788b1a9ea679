"""Each policy's half in the broker: the signal, given the totals."""

from commonpool_broker.policy.controllers.aimd import AimdController
from commonpool_broker.policy.controllers.base import Controller
from commonpool_broker.policy.controllers.binary import BinaryController
from commonpool_broker.policy.controllers.level import LevelController

CONTROLLERS: dict[str, type[Controller]] = {
    "aimd": AimdController,
    "binary": BinaryController,
    "level": LevelController,
}
