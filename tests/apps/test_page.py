"""The code on the page about servers runs against the example pools."""

import re
from pathlib import Path

import pytest

from tests.sdk.scripts import Script

pytestmark = pytest.mark.integration

ROOT = Path(__file__).parents[2]
PROGRAM = """
    import green
    import asyncio, limits, tasks, web
    from commonpool import ClosedError

    async def serve():
        async with web.lifespan(None):
            print(tasks.summarise.apply(["short"]).get())

    limits.slots.hold("bay")
    asyncio.run(serve())
    try:
        limits.limiter.acquire()
    except ClosedError:
        print("closed")
"""


def test_the_code_runs(serve, tmp_path):
    page = (ROOT / "docs/guides/servers.md").read_text("utf-8")
    blocks = re.findall(r"```python\n# (.*?)\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == page.count("```python")
    for name, code in blocks:
        (tmp_path / name).write_text(code)
    broker = serve((ROOT / "client_sdk/commonpool/_config/example.yaml").read_text())
    with Script(PROGRAM, broker.address, tmp_path) as program:
        assert program.finish() == ["short", "closed"]
