"""Calls as a gateway makes them, over gRPC and as JSON."""

import contextlib
import time

import grpc

from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.api import Api
from tests.streams import bearer

METHOD = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
OK, OVER = "OK", "OVER_LIMIT"


def on(*pairs, hits=None, limit=None, **entries):
    """A descriptor as JSON. `hits` below zero is a refund, and `limit` is a number and a unit."""
    descriptor = {
        "entries": [{"key": key, "value": value} for key, value in (*pairs, *entries.items())]
    }
    if hits is not None:
        descriptor |= {"hitsAddend": abs(hits), "isNegativeHits": hits < 0}
    if limit:
        descriptor["limit"] = {"requestsPerUnit": limit[0], "unit": limit[1]}
    return descriptor


class Gateway(Api):
    def ask(self, domain, *descriptors, **more):
        reply = self.post("/json", json={"domain": domain, "descriptors": descriptors, **more})
        assert reply.status_code == {OK: 200, OVER: 429}[reply.json().get("overallCode")], (
            reply.text
        )
        return reply.json()

    def goes(self, domain, *descriptors, **more):
        return self.ask(domain, *descriptors, **more)["overallCode"] == OK

    def admitted(self, calls, domain, *descriptors, **more):
        return sum(self.goes(domain, *descriptors, **more) for _ in range(calls))

    def left(self, domain, *pairs, **entries):
        """A check takes nothing, and its reply says what is left."""
        [status] = self.ask(domain, on(*pairs, hits=0, **entries))["statuses"]
        return status.get("limitRemaining", 0)


@contextlib.contextmanager
def over_grpc(address, token=None, credentials=None):
    """Gives a function that takes a domain, and a list of entries as bytes for each descriptor."""
    with (
        grpc.secure_channel(address, credentials) if credentials else grpc.insecure_channel(address)
    ) as channel:
        method = channel.unary_unary(METHOD, response_deserializer=envoy.Response.FromString)

        def ask(domain, *descriptors, **more):
            request = envoy.RawRequest(domain=domain)
            for entries in descriptors:
                entries = [{"key": key, "value": value} for key, value in entries]
                request.descriptors.add(entries=entries, **more)
            return method(request.SerializeToString(), 60, bearer(token) if token else ())

        yield ask


def in_one_window(seconds, attempt):
    """Gives the result of an attempt that began and ended in one fixed window of that length.

    Each try gets a text with which to make its keys new.
    """
    while True:
        window = time.time() // seconds
        result = attempt(f"{time.time_ns():x}")
        if time.time() // seconds == window:
            return result
