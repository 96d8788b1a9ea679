"""A reply that the garbage collector ends, or that a forked child inherits."""

import gc
import os
import threading

import httpx2

from commonpool._http.gate import LimiterGate
from commonpool._llm.estimates import Estimate
from commonpool._llm.replies import Tap
from commonpool._llm.reservation import TokenReservation
from tests.live import eventually
from tests.sdk.http.accounts import Account

ESTIMATE = Estimate(input=100, output=50)


def reserve():
    account = Account("tokens")
    reservation = TokenReservation(LimiterGate(account.limiter), ["tokens"], ESTIMATE)
    account.limiter.acquire(reservation.amounts)
    return account, reservation


def test_the_collector_s_thread_never_enters_the_limiter(monkeypatch):
    account, reservation = reserve()
    threads = []
    monkeypatch.setattr(
        account.limiter, "_adjust", lambda *_: threads.append(threading.get_ident())
    )
    response = httpx2.Response(200, headers={"content-type": "text/event-stream"}, content=iter([]))
    response.stream, response.cycle = Tap(response, ESTIMATE, reservation), response
    del response
    gc.collect()
    assert threading.get_ident() not in eventually(lambda: threads)


def test_a_reservation_is_settled_once_and_by_its_own_process(monkeypatch):
    account, reservation = reserve()
    with monkeypatch.context() as child:
        child.setattr(os, "getpid", lambda: -1)
        reservation.settle(0, 0)
    reservation.settle(70, 5)
    reservation.settle(70, 5)
    assert account.spent() == {"tokens": 75}
