"""How the reserve collects what a tenant used beyond its draws."""

import math
from types import SimpleNamespace

import pytest

from commonpool_broker.permits.quotas.allotment import Allotment
from commonpool_broker.permits.reserve import Reserve
from commonpool_broker.permits.view import View


def test_a_piece_that_is_larger_than_a_reserve_that_has_shrunk_is_paid():
    none = [0.0]
    view = View(
        [1.0], [100.0], [100.0], none, none, {2: none}, none, {"": [100.0]}, {}, False, True
    )
    backing = SimpleNamespace(is_funded=False, is_proven=False, is_writing=True)
    reserve = Reserve(1, "shape", view, Allotment(1), backing)
    reserve.define(view, 0.0)
    reserve.fill(0.0)
    reserve.part.resize([100.0], [1.0])
    reserve.part.until, reserve.part.savings = math.inf, [5.0]
    # The piece is a tenth of the reserve. It waits, and the other part does not answer.
    reserve.adjust("tenant", [10.0], 0.0)
    reserve.serve(0.0)
    reserve.fill(0.3)
    # A share takes most of the rate, and our part has yet to give its room up.
    reserve.define(view._replace(whole_rate=[5.0]), 0.3)
    backing.is_funded = True
    reserve.serve(0.3)
    assert reserve.peers.each[2].silent
    assert not reserve.queue
    assert reserve.part.permits == pytest.approx([100 * 0.3 - 10])
