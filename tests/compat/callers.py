"""Callers with no SDK, for a broker of any version since 71a422c."""

import grpc
import httpx

from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.api import Api

ENVOY_METHOD = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"


class Caller(Api):
    """Calls the HTTP API. A release's replies need not fit this checkout's OpenAPI document."""

    request = httpx.Client.request

    def take(self, pool, **fields):
        """Waits for permits, and gives the reply."""
        return expect(200, self.permits(pool, wait=30, **fields))

    def left_for(self, pool, key):
        """What a key has left of `n`. It takes one to find out, and then gives that back."""
        permit = self.take(pool, key=key)
        expect(204, self.settle(permit, n=0))
        return permit.json()["remaining"]["n"] + 1


def expect(status, reply):
    assert reply.status_code == status, f"{reply.request.method} {reply.url.path}: {reply.text}"
    return reply


def descriptor(hits=None, **entries):
    """One of Envoy's descriptors. `hits` below zero is a refund."""
    return envoy.Descriptor(
        entries=[envoy.Entry(key=name, value=value) for name, value in entries.items()],
        hits_addend=None if hits is None else {"value": abs(hits)},
        is_negative_hits=bool(hits and hits < 0),
    )


def ask_as_envoy(broker, domain, *descriptors, hits=0):
    request = envoy.Request(domain=domain, descriptors=descriptors, hits_addend=hits)
    with grpc.insecure_channel(broker.address, [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.unary_unary(ENVOY_METHOD, response_deserializer=envoy.Response.FromString)
        return call(request.SerializeToString(), timeout=30)


def left_as_envoy(broker, domain, **entries):
    """A check takes nothing, and its reply says what is left."""
    return ask_as_envoy(broker, domain, descriptor(0, **entries)).statuses[0].limit_remaining
