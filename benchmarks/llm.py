"""Six processes share a provider's quota through OpenAI's and Anthropic's real clients.

python -m benchmarks.llm                 as fast as they can, and then at half of the quota
python -m benchmarks.llm --speed 10      the same with every clock ten times as fast
"""

import argparse
import asyncio
import importlib
import multiprocessing
import random
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import httpx2

from commonpool import Client
from commonpool.llm import async_http_client, http_client
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.cli.tables import table
from examples.mock_provider import Provider

REQUESTS, TOKENS, MAX_TOKENS, PROMPTS = 500, 30_000, 4000, (500, 8000)
#: The mock's replies have 5% to 50% of `max_tokens`.
MEAN_CALL = statistics.mean(PROMPTS) + 0.275 * MAX_TOKENS
#: Words of 2.75, 4 and 5 bytes, so that the estimate of a prompt is from 8% low to 67% high.
VOCABULARIES = [["if", "in", "or", "x"], ["the", "and"], ["some", "word"]]
#: Each process's library, and whether it uses the async client.
PROCESSES = [(name, is_async) for name in ("openai", "anthropic") for is_async in (0, 0, 1)]


class KeepingProvider(Provider):
    """Counts the larger of the prompt and `max_tokens`, and gives nothing back."""

    def charges(self, prompt, max_tokens, reply):
        return (max(prompt, max_tokens),) * 2


@dataclass
class Result:
    served: int
    refused: int
    #: Tokens used, out of the provider's full bucket and all that it earned until the last call.
    used: float
    #: Seconds from each call's request to its permit.
    waits: list[float]


class Stopwatch(httpx2.BaseTransport, httpx2.AsyncBaseTransport):
    """Sits behind the limiter, and notes how long each request took to get there."""

    def __init__(self, is_async):
        self.waits = []
        self._inner = httpx2.AsyncHTTPTransport() if is_async else httpx2.HTTPTransport()
        self.hooks = {"request": [self._start_async if is_async else self._start]}

    def _start(self, request):
        request.extensions["began"] = time.monotonic()

    async def _start_async(self, request):
        self._start(request)

    def handle_request(self, request):
        self.waits.append(time.monotonic() - request.extensions["began"])
        return self._inner.handle_request(request)

    async def handle_async_request(self, request):
        self.waits.append(time.monotonic() - request.extensions["began"])
        return await self._inner.handle_async_request(request)


class Caller:
    """One process's client. Half of its calls are streamed."""

    def __init__(self, number, limiter, url):
        name, self._is_async = PROCESSES[number]
        library, self._rng = importlib.import_module(name), random.Random()
        self.stopwatch = Stopwatch(self._is_async)
        make = async_http_client if self._is_async else http_client
        http = make(limiter, transport=self.stopwatch, event_hooks=self.stopwatch.hooks)
        kind = "Async" * self._is_async + {"openai": "OpenAI", "anthropic": "Anthropic"}[name]
        api = getattr(library, kind)(base_url=url, api_key="-", max_retries=0, http_client=http)
        self._create = (api.chat.completions if name == "openai" else api.messages).create
        self._usage = {"stream_options": {"include_usage": True}} if name == "openai" else {}
        self._refusal = library.RateLimitError

    async def call(self):
        rng = self._rng
        words = rng.choices(rng.choice(VOCABULARIES), k=rng.randint(*PROMPTS))
        messages = [{"role": "user", "content": " ".join(words)}]
        call = {"model": "mock", "messages": messages, "max_tokens": MAX_TOKENS}
        if streams := rng.random() < 0.5:
            call |= {"stream": True, **self._usage}
        try:
            if not self._is_async:
                await asyncio.to_thread(lambda: list(self._create(**call)))
            elif streams:
                [_ async for _ in await self._create(**call)]
            else:
                await self._create(**call)
        except self._refusal:
            return

    async def keep_calling(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            await self.call()

    async def call_at(self, times):
        async def later(seconds):
            await asyncio.sleep(seconds)
            await self.call()

        await asyncio.gather(*map(later, times))


def work(number, broker, url, barrier, seconds, times):
    with Client(broker, timeout=60) as client:
        caller = Caller(number, client.limiter("llm"), url)
        barrier.wait(120)
        asyncio.run(caller.keep_calling(seconds) if times is None else caller.call_at(times))
        return caller.stopwatch.waits


def measure(load=None, *, minutes=10, speed=1, burst=50, provider=Provider):
    """`load` is the part of the quota that calls arrive at, at random. None means all they can."""
    pools = f"""
    pools:
      llm:
        policy: level
        burst: {burst / speed:f}s
        resources: {{requests: {REQUESTS * speed}/min, tokens: {TOKENS * speed}/min}}
    """
    seconds, count = 60 * minutes / speed, len(PROCESSES)
    schedules = [None] * count
    if load:
        rng, calls = random.Random(0), round(load * TOKENS * minutes / MEAN_CALL)
        times = [rng.uniform(0, seconds) for _ in range(calls)]
        schedules = [times[number::count] for number in range(count)]
    context = multiprocessing.get_context("spawn")
    with (
        LocalBroker(pools) as broker,
        provider(REQUESTS, TOKENS, speed) as mock,
        context.Manager() as manager,
        ProcessPoolExecutor(count, context) as processes,
    ):
        shared = (broker.address, mock.url, manager.Barrier(count), seconds)
        futures = [processes.submit(work, n, *shared, schedules[n]) for n in range(count)]
        waits = [wait for future in futures for wait in future.result()]
    allowed = TOKENS * (1 + mock.served[-1][0] - mock.served[0][0])
    used = sum(tokens for _, tokens in mock.served) / allowed
    return Result(len(mock.served), mock.refused, used, waits)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="of each run, before --speed")
    parser.add_argument("--speed", type=int, default=1)
    parser.add_argument("--burst", type=float, default=50, help="the pool's, in seconds")
    parser.add_argument("--no-refunds", action="store_true", help=KeepingProvider.__doc__)
    options = vars(parser.parse_args())
    provider = KeepingProvider if options.pop("no_refunds") else Provider
    rows = []
    for name, load in (("all they can", None), ("half", 0.5)):
        result = measure(load, provider=provider, **options)
        waits = [f"{1000 * pick(result.waits):,.1f} ms" for pick in (statistics.median, max)]
        rows.append([name, str(result.served), str(result.refused), f"{result.used:.1%}", *waits])
    print(table(["LOAD", "SERVED", "429s", "QUOTA USED", "MEDIAN WAIT", "LONGEST"], rows))


if __name__ == "__main__":
    main()
