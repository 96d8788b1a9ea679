"""Just enough of Kubernetes' API, on loopback, for helm to install and upgrade. It runs no pods."""

import base64
import contextlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet

_PROTOBUF = b"k8s\0"
_KINDS = {
    "v1": ["Secret", "ConfigMap", "Service", "ServiceAccount", "Pod"],
    "apps/v1": ["Deployment", "StatefulSet"],
    "policy/v1": ["PodDisruptionBudget"],
    "networking.k8s.io/v1": ["NetworkPolicy"],
}


def _plural(kind):
    return re.sub("y$", "ie", kind.lower()) + "s"


def _discovery():
    pages = {
        "/version": {"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
        "/api": {"versions": ["v1"]},
        "/apis": {"groups": []},
    }
    for version, kinds in _KINDS.items():
        group = version.rpartition("/")[0]
        resources = [{"name": _plural(kind), "kind": kind, "namespaced": True} for kind in kinds]
        pages[f"/api{'s' * bool(group)}/{version}"] = {
            "groupVersion": version,
            "resources": resources,
        }
        if group:
            versions = [{"groupVersion": version, "version": "v1"}]
            pages["/apis"]["groups"].append({"name": group, "versions": versions})
    return pages


def _field(message, number):
    """Each value of a protobuf message's field."""
    parsed = Empty.FromString(message)
    return [each.data for each in UnknownFieldSet(parsed) if each.field_number == number]


def _mapping(message, number):
    return {_field(pair, 1)[0].decode(): _field(pair, 2)[0] for pair in _field(message, number)}


def _decode(body):
    """Helm sends the chart's objects as JSON, and the Secret of its own record as protobuf."""
    if not body.startswith(_PROTOBUF):
        return json.loads(body)
    (secret,) = _field(body.removeprefix(_PROTOBUF), 2)
    (metadata,) = _field(secret, 1)
    labels = {key: value.decode() for key, value in _mapping(metadata, 11).items()}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": _field(metadata, 1)[0].decode(), "labels": labels},
        "data": {k: base64.b64encode(v).decode() for k, v in _mapping(secret, 2).items()},
    }


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path, stored = self.path.partition("?")[0], self.server.stored
        if path.endswith("/secrets"):
            # Helm lists only its own records of the release.
            items = [each for key, each in stored.items() if key.startswith(f"{path}/sh.helm.")]
            self._send({"apiVersion": "v1", "kind": "SecretList", "items": items})
        else:
            self._send(stored.get(path))

    def do_POST(self):
        body = _decode(self.rfile.read(int(self.headers["Content-Length"])))
        path = self.path.partition("?")[0]
        if self.command == "POST":
            path += f"/{body['metadata']['name']}"
        self.server.stored[path] = body
        self._send(body)

    do_PUT = do_PATCH = do_POST

    def log_message(self, *_):
        pass

    def _send(self, body):
        missing = {"apiVersion": "v1", "kind": "Status", "reason": "NotFound", "code": 404}
        self.send_response(200 if body else 404)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body or missing | {"status": "Failure"}).encode())


@contextlib.contextmanager
def api_server():
    """Gives its URL, and the objects by their paths."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.stored = _discovery()
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", server.stored
        finally:
            server.shutdown()
