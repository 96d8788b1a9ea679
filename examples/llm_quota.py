"""Three services share one LLM quota, first without Commonpool and then with it.

Run it with `python examples/llm_quota.py`. It starts a mock provider and a broker of its own.
"""

import multiprocessing
import time

from mock_provider import MAX_TOKENS, RateLimited, complete, provider

from commonpool import Client
from commonpool_broker.cli.launch import LocalBroker  # stands in for `commonpool serve`

POOLS = """
pools:
  llm:
    policy: level
    resources: {requests: 50/s, tokens: 2000/s}
    tenants:
      checkout: {weight: 4}
"""
SERVICES = ["checkout", "search", "reports"]
PROMPTS = 25


def unlimited(service, port):
    for _ in range(PROMPTS):
        try:
            complete(port, service)
        except RateLimited:
            continue


def limited(service, port, broker):
    with Client(broker, tenant=service) as client:
        limiter = client.limiter("llm")
        start = time.monotonic()
        for _ in range(PROMPTS):
            # A reply's length is not known yet, so take the most and give back the rest.
            limiter.acquire({"requests": 1, "tokens": MAX_TOKENS}, timeout=30)
            used = complete(port, service)
            limiter.adjust({"tokens": used - MAX_TOKENS})
        print(f"  {service} was done after {time.monotonic() - start:.1f} s", flush=True)


def main():
    with LocalBroker(POOLS) as broker, multiprocessing.get_context("spawn").Pool(3) as processes:
        print("Without Commonpool:", flush=True)
        with provider(tokens_per_second=2000) as port:
            processes.starmap(unlimited, [(service, port) for service in SERVICES])
        print("With Commonpool, where checkout has four times the weight:", flush=True)
        with provider(tokens_per_second=2000) as port:
            processes.starmap(limited, [(service, port, broker.address) for service in SERVICES])


if __name__ == "__main__":
    main()
