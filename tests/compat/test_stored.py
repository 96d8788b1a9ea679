"""What a release stored opens whole."""

import json

from commonpool import Client
from tests.compat.brokers import Broker
from tests.compat.documents import differences, walk
from tests.compat.trees import CURRENT
from tests.live import eventually, metric

# A recovery lasts a lease, so none could end unseen.
LONG_LEASE = "pools: {level: {policy: level, round: 20ms, lease: 1h, resources: {cpu: 100}}}"
# Under `aimd` an agent also steers by an average, which `level` leaves empty.
AVERAGED = """
pools:
  shares: {policy: aimd, round: ROUND, resources: {cpu: 100, memory: 100}}
  slots: {policy: binary, round: ROUND, resources: {charger: 1}}
"""


def test_a_data_directory_opens_with_its_override_and_no_wait(release, tmp_path):
    with Broker(release, LONG_LEASE, "--data-dir", tmp_path) as old:
        release.program("application.py", "level", old.address)
        old.override("level", {"cpu": 40}, by="ada")
        before = old.pool("level")
    assert old.process.returncode == 0

    with Broker(CURRENT, LONG_LEASE, "--data-dir", tmp_path) as new:
        eventually(lambda: metric(new, "commonpool_recovering") is not None)
        assert metric(new, "commonpool_recovering") == 0
        after = new.pool("level")
        assert (after.resources[0].capacity, after.resources[0].override.by) == (40, "ada")
        assert after.resources[0].override.at == before.resources[0].override.at
        assert after.round >= before.round > 0
        with Client(new.address, timeout=30) as client:
            share = client.join("level")
            eventually(lambda: 39 < share.granted["cpu"] < 40.001)


def test_saved_averages_open_whole(release, tmp_path):
    file = tmp_path / "averages.json"
    with Broker(release, AVERAGED.replace("ROUND", "20ms")) as broker:
        release.program("averages.py", "save", broker.address, file)
    # In rounds this long, averages stay as they were opened.
    with (
        Broker(CURRENT, AVERAGED.replace("ROUND", "30d")) as broker,
        Client(broker.address, timeout=30) as client,
    ):
        # A pool's first round comes with its first member, so get that over with.
        first = [client.join("shares", want={"cpu": 0}), client.join("slots", want={"charger": 0})]
        eventually(lambda: all(share.round for share in first))
        old, new = (
            json.loads(tree.program("averages.py", "open", broker.address, file).stdout)
            for tree in (release, CURRENT)
        )
    assert min(x for _, x in walk(old["averages"]) if isinstance(x, float)) > 0
    assert differences(old["averages"], new["averages"], tolerance=1e-4) == []

    # The text also holds what steers an agent, which only saving it again can show.
    for kind, text in json.loads(file.read_text()).items():
        saved, again = json.loads(text), json.loads(new["saved again"][kind])
        assert again["version"] >= saved["version"]
        if again["version"] == saved["version"]:
            assert differences(saved, again, tolerance=1e-4, path=kind) == []
