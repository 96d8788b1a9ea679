import json
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from tests.live import command, eventually

# A line break, a colour code, a carriage return, a right-to-left mark and a broken character.
TEXT = 'a"b\\\n2030-01-01T00:00:00.000+00:00 error   forged\x1b[31m\r\u202e %s ü\udcff'
ESCAPED = r'a"b\\n2030-01-01T00:00:00.000+00:00 error   forged\x1b[31m\r\u202e %s ü\udcff'
ENTRY = re.compile(r"(\d{4}\S+) (\w+) +(.*)")
PROGRAM = f"""
import logging, sys, threading, warnings
from commonpool_broker.server.telemetry.logs import start_logging

def crash():
    raise ValueError({TEXT!a})

start_logging(*sys.argv[1:])
ours, theirs = logging.getLogger("commonpool_broker.part"), logging.getLogger("library")
ours.debug("detail")
theirs.info("chatter")
ours.info("tenant %s", {TEXT!a}, extra={{"fields": {{"by": {TEXT!a}}}}})
theirs.warning("trouble")
warnings.warn("overflow")
thread = threading.Thread(target=crash)
thread.start()
thread.join()
crash()
"""


def log_of(form, level):
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", PROGRAM, form, level],
        env={"TZ": "UTC+7"},
        capture_output=True,
    )
    assert (done.returncode, done.stdout) == (1, b"")
    lines = done.stderr.decode().removesuffix("\n").split("\n")
    assert all(line.isprintable() for line in lines)
    return lines


def is_now(text):
    time = datetime.fromisoformat(text)
    return time.utcoffset() == timedelta() and abs(datetime.now(UTC) - time) < timedelta(minutes=5)


def test_text_starts_a_line_only_for_an_entry():
    lines = log_of("text", "info")
    entries = [ENTRY.fullmatch(line).groups() for line in lines if not line.startswith("  ")]
    times, levels, messages = zip(*entries, strict=True)
    assert all(map(is_now, times))
    assert levels == ("info", "warning", "warning", "error", "error")
    assert messages[:2] == (f"tenant {ESCAPED}", "trouble")
    assert lines.count("  Traceback (most recent call last):") == 2


def test_json_is_one_object_a_line_even_in_a_crash():
    said, trouble, warning, *crashes = map(json.loads, log_of("json", "info"))
    assert is_now(said.pop("time"))
    assert said == {"level": "info", "message": f"tenant {TEXT}", "by": TEXT}
    assert (trouble["level"], trouble["message"]) == ("warning", "trouble")
    assert "overflow" in warning["message"]
    assert [crash["trace"].endswith(f"ValueError: {TEXT}") for crash in crashes] == [True, True]


@pytest.mark.parametrize(
    ("level", "first"), [("debug", ["debug", "info"]), ("warning", ["warning", "warning"])]
)
def test_the_level_chooses_the_brokers_entries(level, first):
    assert [json.loads(line)["level"] for line in log_of("json", level)[:2]] == first


def test_a_broker_logs_who_changed_a_capacity_and_never_a_token(serve):
    pool, by, token = 'p "%s" ü', 'Ann "}, {"level": "x', "s3cret" * 4
    pools = {"pools": {pool: {"policy": "level", "resources": {"r": 100}}}}
    env = {"COMMONPOOL_ADMIN_TOKEN": token}
    broker = serve(json.dumps(pools), "--log-level", "debug", env=env)
    flags = ("--by", by, "--broker", broker.address)
    done = command("pool", "set-capacity", pool, "r=10", *flags, env=env)
    assert done.returncode == 0, done.stderr
    broker.config.write_text('pools: {"a\\e[31m\\nb": {}}')
    eventually(lambda: any("keeping the last good config" in line for line in broker.log))

    (change,) = (entry for entry in map(json.loads, broker.log) if "by" in entry)
    expected = {"level": "warning", "pool": pool, "resource": "r", "capacity": 10, "by": by}
    assert expected.items() <= change.items()
    assert "127.0.0.1" in change["peer"]
    assert all(line.isprintable() and token not in line for line in broker.log)
