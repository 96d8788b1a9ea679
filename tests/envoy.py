"""A real Envoy with the example's config, and a service for it to stand in front of."""

import contextlib
import http.server
import json
import socket
import subprocess
import tempfile
import threading
from pathlib import Path

import httpx
import yaml

from tests.live import eventually
from tests.redis_servers import free_port

EXAMPLE = Path(__file__).parents[1] / "examples/proxies/envoy.yaml"


class _Service(http.server.BaseHTTPRequestHandler):
    """Says that it used as many tokens as the path names."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.send_response(204)
        if tokens := self.path[1:]:
            self.send_header("x-tokens-used", tokens)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def service():
    """Gives the port of a mock service."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Service) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server.server_port
        server.shutdown()


def _point_at(cluster, ports):
    cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] = [
        {"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}}
        for port in ports
    ]


@contextlib.contextmanager
def envoy(binary, brokers, service_port, token=None, change=lambda manager: None, **settings):
    """Gives Envoy's URL. `settings` replace those of the rate limit filter.

    `change` may alter the connection manager's config in other ways.
    """
    config, port = yaml.safe_load(EXAMPLE.read_text()), free_port()
    [listener], (upstream, commonpool) = config["static_resources"].values()
    listener["address"]["socket_address"]["port_value"] = port
    _point_at(upstream, [service_port])
    _point_at(commonpool, [int(broker.address.rpartition(":")[2]) for broker in brokers])
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    limiter = manager["http_filters"][0]["typed_config"]
    limiter.update(settings)
    if token:
        header = {"key": "authorization", "value": f"Bearer {token}"}
        limiter["rate_limit_service"]["grpc_service"]["initial_metadata"] = [header]
    change(manager)
    words = ["--config-yaml", json.dumps(config), "--concurrency", "1", "--disable-hot-restart"]
    with (
        tempfile.NamedTemporaryFile("w+") as log,
        subprocess.Popen([binary, *words], stdout=log, stderr=log) as process,
    ):
        try:

            def is_serving():
                assert process.poll() is None, Path(log.name).read_text()
                # It listens only once it has checked each replica's health.
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", port)) == 0

            eventually(is_serving)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


def caller(url, **headers):
    named = {f"x-{name}": value for name, value in headers.items()}
    return httpx.Client(base_url=url, headers=named, timeout=60, trust_env=False)
