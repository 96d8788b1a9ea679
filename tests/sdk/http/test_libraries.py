"""Either library is enough, and the providers' own clients take the transport."""

import asyncio
import importlib
import subprocess
import sys

import pytest

from commonpool.httpx import AsyncTransport, Transport
from tests.sdk.http.accounts import Account
from tests.sdk.http.servers import json_reply

pytestmark = pytest.mark.integration

ONE_LIBRARY = """
import asyncio, sys
{prepare}
from commonpool import llm
from commonpool.httpx import AsyncTransport, Transport
from commonpool.testing import FakeClient
import {name} as library

url = sys.argv[1] + "/v1/embeddings"
client = FakeClient(rates={{"api": {{"tokens": 1e6}}}}, quotas={{"api": {{"tokens": "1000/d"}}}})
limiter = client.limiter("api")
assert isinstance(Transport(limiter), library.BaseTransport)
library.Client(transport=Transport(limiter), proxy=sys.argv[1]).post(url)
asyncio.run(library.AsyncClient(transport=AsyncTransport(limiter)).post(url))
llm.http_client(limiter).post(url, json={{"input": "hi"}})
asyncio.run(llm.async_http_client(limiter).post(url, json={{"input": "hi"}}))
print(round(limiter.check().remaining["tokens"]))
"""


def python(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("name", "prepare"),
    [
        ("httpx", "sys.modules['httpx2'] = None"),
        ("httpx2", "sys.modules['httpx'] = None"),
        ("httpx", "import httpx2; httpx2.alias_httpx()"),
    ],
)
def test_one_library_is_enough(origin, name, prepare):
    origin.reply = json_reply({"usage": {"prompt_tokens": 100}})
    done = python(ONE_LIBRARY.format(name=name, prepare=prepare), origin.url)
    assert (done.stderr, done.stdout) == ("", f"{1000 - 1 - 1 - 100 - 100 - 1}\n")


@pytest.mark.parametrize("name", ["httpx", "httpx2"])
def test_a_transport_is_an_instance_of_each_library_s_base(name):
    library, limiter = importlib.import_module(name), Account("requests").limiter
    bases = (library.BaseTransport, library.AsyncBaseTransport)
    assert [isinstance(Transport(limiter), base) for base in bases] == [True, False]
    assert [isinstance(AsyncTransport(limiter), base) for base in bases] == [False, True]


@pytest.mark.parametrize("module", ["httpx", "llm"])
def test_with_neither_the_error_names_the_extra(module):
    hide = "import sys; sys.modules.update(httpx=None, httpx2=None)"
    assert f"[{module}]" in python(f"{hide}; import commonpool.{module}").stderr


@pytest.mark.parametrize("by_proxy", [False, True])
@pytest.mark.parametrize("name", ["OpenAI", "Anthropic"])
def test_the_providers_clients_take_the_transport(origin, proxy, name, by_proxy):
    sdk, account = importlib.import_module(name.lower()), Account("requests")
    origin.reply = proxy.reply = json_reply({"data": [{"id": "mock"}]})
    settings = {"base_url": origin.url, "api_key": "-"}
    options = {"proxy": proxy.url} if by_proxy else {}

    async def list_models():
        http = sdk.DefaultAsyncHttpxClient(transport=AsyncTransport(account.limiter), **options)
        async with getattr(sdk, f"Async{name}")(http_client=http, **settings) as api:
            return await api.models.list()

    http = sdk.DefaultHttpxClient(transport=Transport(account.limiter), **options)
    with getattr(sdk, name)(http_client=http, **settings) as api:
        assert api.models.list().data[0].id == asyncio.run(list_models()).data[0].id == "mock"
    assert account.spent() == {"requests": 2}
    assert (len(proxy.calls), len(origin.calls)) == ((2, 0) if by_proxy else (0, 2))
