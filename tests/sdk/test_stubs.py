"""The generated stubs, on whichever grpcio and protobuf this environment has."""

import os
import subprocess
import sys

import pytest

CODE = """
from commonpool.v1 import admin_pb2_grpc, broker_pb2, broker_pb2_grpc

print(broker_pb2.Answer.FromString(broker_pb2.Answer(id=7).SerializeToString()).id)
"""


@pytest.mark.integration
@pytest.mark.parametrize("implementation", ["upb", "python"])
def test_they_load_with_no_warning(implementation):
    env = os.environ | {"PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION": implementation}
    command = [sys.executable, "-W", "error", "-c", CODE]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("7\n", "")
