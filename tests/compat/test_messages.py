"""A release reads the messages that this checkout's replicas publish."""

import contextlib
import json
from collections import defaultdict

import pytest

from tests.compat.brokers import intact_redis, side_by_side
from tests.compat.callers import Caller
from tests.compat.trees import CURRENT
from tests.live import eventually

POOLS = "pools: {api: {policy: level, resources: {n: 100/s}}}"
#: What each release calls each kind. Release 923d987 knows only notices.
KINDS = {
    "923d987": {
        "notice": "Notice",
        "bulletin": "ignored",
        "question": "ignored",
        "response": "ignored",
    },
    "71a422c": {
        "notice": "Notice",
        "bulletin": "Bulletin",
        "question": "Question",
        "response": "Response",
    },
}


@pytest.fixture(scope="module")
def published():
    """By kind, what two replicas say to each other while they serve permits and an operator."""
    messages = defaultdict(list)
    with contextlib.ExitStack() as stack:
        redis = stack.enter_context(intact_redis())
        channel = stack.enter_context(redis.client.pubsub(ignore_subscribe_messages=True))
        channel.subscribe("commonpool:notices:1:0")
        replicas = side_by_side(stack, redis, POOLS, CURRENT, CURRENT)

        def has_heard_every_kind():
            for replica in replicas:
                with Caller(replica) as caller:
                    caller.take("api", amounts={"n": 80})
                replica.members("api")
            while channel.connection.can_read():
                if text := (channel.get_message() or {}).get("data", b"").decode():
                    keys = json.loads(text) if text.startswith("{") else ["notice"]
                    [kind] = set(keys) - {"pool", "version"}
                    messages[kind].append(text)
            return len(messages) >= 4

        eventually(has_heard_every_kind)
    return messages


def read(release, messages, folder):
    (folder / "messages").write_text(json.dumps(messages))
    return json.loads(release.program("read_messages.py", folder / "messages").stdout)


def test_every_kind_that_a_release_knows_is_read(release, published, tmp_path):
    kinds = [KINDS[release.commit][kind] for kind, each in published.items() for _ in each]
    assert read(release, [text for each in published.values() for text in each], tmp_path) == kinds


def test_the_form_that_is_kept_for_later_versions_is_ignored(release, tmp_path):
    later = json.dumps({"version": 2, "pool": "api", "news": [7, "level"]})
    assert read(release, [later], tmp_path) == ["ignored"]
