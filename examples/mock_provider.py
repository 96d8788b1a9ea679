"""A provider on loopback that speaks OpenAI's chat completions and Anthropic's messages.

Each limit is a token bucket that holds a minute's worth. A call is charged its prompt and all of
`max_tokens` when it arrives, and gets back what its reply did not use. A word is a token.
"""

import json
import math
import random
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

WORDS_A_SECOND, WORDS_A_PIECE = 100, 50


class Provider(ThreadingHTTPServer):
    """Serves at `url` inside a `with` statement. Its clock runs `speed` times as fast as ours."""

    request_queue_size = 128

    def __init__(self, requests, tokens, speed=1):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.speed = f"http://127.0.0.1:{self.server_port}", speed
        #: When each call that was served came, in minutes, and the tokens that it used.
        self.served = []
        self.refused = 0
        self._limits = {"requests": requests, "tokens": tokens}
        self._left, self._stamp = dict(self._limits), self._minutes()
        self._lock = threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def charges(self, prompt, max_tokens, reply):
        """The tokens that a call is charged when it arrives, and in the end."""
        return prompt + max_tokens, prompt + reply

    def admit(self, tokens, used):
        """Gives 0 for a call that is served, and otherwise the seconds to wait."""
        needs = {"requests": 1, "tokens": tokens}
        with self._lock:
            self._fill()
            wait = max((needs[name] - self._left[name]) / self._limits[name] for name in needs)
            if wait > 0:
                self.refused += 1
                return 60 * wait / self.speed
            self._left = {name: self._left[name] - needs[name] for name in needs}
            self.served.append((self._stamp, used))
            return 0

    def refund(self, tokens):
        with self._lock:
            self._left["tokens"] += tokens
            self._fill()

    def _fill(self):
        now = self._minutes()
        for name, limit in self._limits.items():
            self._left[name] = min(self._left[name] + (now - self._stamp) * limit, limit)
        self._stamp = now

    def _minutes(self):
        return time.monotonic() * self.speed / 60


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        prompt = sum(len(message["content"].split()) for message in call["messages"])
        reply = math.ceil(call["max_tokens"] * random.uniform(0.05, 0.5))
        first, last = self.server.charges(prompt, call["max_tokens"], reply)
        if wait := self.server.admit(first, last):
            error = {"error": {"type": "rate_limit_error", "message": "Too many tokens"}}
            self.send_json(429, error, {"retry-after-ms": math.ceil(1000 * wait)})
            return
        api = Messages if self.path.endswith("/messages") else ChatCompletions
        pieces = self.write(reply, refund=first - last)
        if call.get("stream"):
            self.send_events(api.events(call, pieces, prompt, reply))
        else:
            self.send_json(200, api.whole("".join(pieces), prompt, reply), {})

    def write(self, words, refund):
        """The reply's text, in pieces, at a model's pace."""
        for done in range(0, words, WORDS_A_PIECE):
            count = min(WORDS_A_PIECE, words - done)
            time.sleep(count / WORDS_A_SECOND / self.server.speed)
            yield "bla " * count
        self.server.refund(refund)

    def send_json(self, status, value, headers):
        body = json.dumps(value).encode()
        self.begin(status, "application/json", headers | {"Content-Length": len(body)})
        self.wfile.write(body)

    def send_events(self, events):
        self.begin(200, "text/event-stream", {"Connection": "close"})
        for event in events:
            name = f"event: {event['type']}\n" if "type" in event else ""
            data = event if isinstance(event, str) else json.dumps(event)
            self.wfile.write(f"{name}data: {data}\n\n".encode())

    def begin(self, status, content_type, headers):
        self.send_response_only(status)
        for name, value in {"Content-Type": content_type, **headers}.items():
            self.send_header(name, value)
        self.end_headers()


class ChatCompletions:
    @staticmethod
    def whole(text, prompt, reply):
        message = {"role": "assistant", "content": text}
        return {
            "object": "chat.completion",
            "choices": [{"index": 0, "message": message, "finish_reason": "stop"}],
            "usage": {"prompt_tokens": prompt, "completion_tokens": reply},
        }

    @staticmethod
    def events(call, pieces, prompt, reply):
        for text in pieces:
            yield {"choices": [{"index": 0, "delta": {"content": text}}]}
        if call.get("stream_options", {}).get("include_usage"):
            yield {"choices": [], "usage": {"prompt_tokens": prompt, "completion_tokens": reply}}
        yield "[DONE]"


class Messages:
    @staticmethod
    def whole(text, prompt, reply):
        return {
            "type": "message",
            "role": "assistant",
            "content": [{"type": "text", "text": text}] if text else [],
            "usage": {"input_tokens": prompt, "output_tokens": reply},
        }

    @staticmethod
    def events(call, pieces, prompt, reply):
        yield {"type": "message_start", "message": Messages.whole("", prompt, 1)}
        block = {"type": "text", "text": ""}
        yield {"type": "content_block_start", "index": 0, "content_block": block}
        for text in pieces:
            delta = {"type": "text_delta", "text": text}
            yield {"type": "content_block_delta", "index": 0, "delta": delta}
        yield {"type": "content_block_stop", "index": 0}
        delta = {"stop_reason": "end_turn"}
        yield {"type": "message_delta", "delta": delta, "usage": {"output_tokens": reply}}
        yield {"type": "message_stop"}
