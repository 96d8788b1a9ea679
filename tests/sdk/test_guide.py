"""The code in the SDK's guide and README runs against the example pools."""

import re
from pathlib import Path

import pytest

import commonpool

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs/guides/sdk.md").read_text("utf-8")
TOPICS = ("sdk", "limiter", "slots", "shares", "outages", "testing")
PAGES = [f"docs/guides/{topic}.md" for topic in TOPICS]
# What the pages only define.
CALLS = """
for name, function in list(globals().items()):
    if name.startswith("test_"):
        function()
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module((ROOT / "client_sdk/commonpool/_config/example.yaml").read_text())


@pytest.mark.parametrize("page", [*PAGES, "client_sdk/README.md", "README.md"])
def test_the_code_runs(broker, script, page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    code = "\n".join(blocks).replace("127.0.0.1:7470", broker.address)
    # The machine may be busy.
    code = code.replace("timeout=5)", "timeout=60)")
    assert any("done" in line for line in script(code + CALLS + "print('done')").finish())


def test_the_guide_names_every_error_variable_and_example():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("client_sdk/commonpool/**/*.py"))
    names = [f"COMMONPOOL_{name}`" for name in re.findall(r'variable\("(\w+)"\)', source)]
    names += [f"{name}`" for name in commonpool.__all__ if name.endswith("Error")]
    names += [path.name for path in ROOT.glob("examples/*.py") if "__main__" in path.read_text()]
    assert len(names) > 15
    assert [name for name in names if name not in GUIDE] == []
