"""The code in the HTTP and LLM guides runs, with a real broker and providers on loopback."""

import re
from pathlib import Path

import pytest

from examples.mock_provider import Provider

pytestmark = pytest.mark.integration

DOCS = Path(__file__).parents[3] / "docs/guides"


def blocks(page, language):
    text = (DOCS / page).read_text("utf-8")
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


@pytest.fixture(scope="module")
def broker(serve_for_module):
    others = "  openai: {policy: level, resources: {requests: 500/min}}\n"
    return serve_for_module(blocks("llm.md", "yaml") + others)


@pytest.fixture
def provider():
    with Provider(requests=500, tokens=30_000) as provider:
        yield provider


def test_the_http_page(script, origin, proxy):
    code = blocks("http.md", "python").replace("timeout=5)", "timeout=60)")
    code = code.replace("https://api.example.com", origin.url)
    code = code.replace("http://proxy.example.com:3128", proxy.url)
    assert "example.com" not in code
    script(code).finish()
    assert (len(origin.calls), len(proxy.calls)) == (1, 1)


def test_the_llm_page(script, provider):
    mock = rf"\1(base_url='{provider.url}', api_key='-', "
    code = re.sub(r"(OpenAI|Anthropic)\(", mock, blocks("llm.md", "python"))
    code += """
import asyncio
asyncio.run(anthropic.messages.create(model="mock", messages=messages, max_tokens=20))
"""
    [line] = script(code).finish()
    assert line.startswith("no permit from pool 'llm' within ")
    assert (len(provider.served), provider.refused) == (3, 0)


@pytest.mark.parametrize("client", ["commonpool", "commonpool.aio"])
def test_a_client_made_at_import_works_here_and_in_a_forked_child(script, provider, client):
    code = f"""
    import multiprocessing
    from openai import OpenAI
    from {client} import Client
    from commonpool.llm import http_client

    shared = http_client(Client().limiter("llm"))
    openai = OpenAI(base_url="{provider.url}", api_key="-", http_client=shared, timeout=60)

    def ask():
        messages = [{{"role": "user", "content": "Name a bird."}}]
        reply = openai.chat.completions.create(model="mock", messages=messages, max_tokens=20)
        print(reply.usage.prompt_tokens)

    child = multiprocessing.get_context("fork").Process(target=ask)
    child.start()
    child.join()
    ask()
    """
    assert script(code).finish() == ["3", "3"]
