"""Uses each of the SDK's adapters as an application would. Takes a broker.

The pools are those of inputs/application-71a422c.yaml. Nothing but the broker is called.
"""

import asyncio
import sys

import httpx
import httpx2
from application import PATIENCE, eventually, raises

from commonpool import Client, WaitTimeoutError, aio, llm
from commonpool.asgi import RateLimitMiddleware
from commonpool.httpx import Transport
from commonpool.langchain import RateLimiter


def transport(client):
    limiter = client.limiter("transport")
    provider = httpx.MockTransport(lambda _: httpx.Response(429, headers={"Retry-After": "200"}))
    with httpx.Client(transport=Transport(limiter, timeout=PATIENCE, transport=provider)) as http:
        assert http.get("http://provider.invalid/").status_code == 429
    assert 100 < limiter.check().retry_after <= 200


def model(client):
    limiter = client.limiter("model")
    usage = {"usage": {"prompt_tokens": 400, "completion_tokens": 500, "total_tokens": 900}}
    provider = httpx2.MockTransport(lambda _: httpx2.Response(200, json=usage))
    with llm.http_client(limiter, transport=provider) as http:
        request = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 10}
        http.post("http://provider.invalid/v1/chat/completions", json=request).raise_for_status()
    # Only the usage in the reply, and not the estimate, leaves so little of the quota of 1,000.
    eventually(lambda: limiter.check(500).retry_after > 3000)


def chain(client):
    limiter = client.limiter("chain")
    assert RateLimiter(limiter, 5, timeout=PATIENCE).acquire()
    assert not RateLimiter(limiter).acquire(blocking=False)
    with raises(WaitTimeoutError, "chain"):
        RateLimiter(limiter, timeout=0.1).acquire()


async def middleware():
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body"})

    async with asyncio.timeout(PATIENCE), aio.Client(sys.argv[1], timeout=PATIENCE) as client:
        limited = httpx.ASGITransport(RateLimitMiddleware(app, client.limiter("middleware")))
        async with httpx.AsyncClient(transport=limited, base_url="http://app.invalid") as http:
            # A slow answer from the broker is a refusal too, but one with a short wait.
            admitted = 0
            while int((reply := await http.get("/")).headers.get("Retry-After", 0)) < 3000:
                admitted += reply.status_code == 204
                await asyncio.sleep(0.01)
    assert (admitted, reply.status_code) == (3, 429), (admitted, reply)
    assert reply.headers["RateLimit"].startswith('"n";r=0;t='), reply.headers


with Client(sys.argv[1], timeout=PATIENCE) as connected:
    for part in (transport, model, chain):
        part(connected)
asyncio.run(middleware())
