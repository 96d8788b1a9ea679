"""Five cars take turns at two chargers, on asyncio.

Run it with `python examples/garage.py`. It starts a broker of its own.
"""

import asyncio
import time

from commonpool.aio import Client
from commonpool_broker.cli.launch import LocalBroker  # stands in for `commonpool serve`

POOLS = """
pools:
  garage:
    policy: binary
    round: 500ms
    resources: {charger: 2}
"""
# The seconds of charge that each car needs.
CARS = {"van": 2.5, "taxi": 1.5, "coupe": 1.0, "hatchback": 0.5, "scooter": 0.2}


async def charge(broker, car, needs):
    async with Client(broker) as client:
        chargers = client.slots("garage")
        while needs > 0:
            async with chargers.hold("charger", agent=car, timeout=60) as slot:
                print(f"{car:10} plugs in")
                start = time.monotonic()
                # A charger in use is never taken. The pool asks, and the car gives way.
                await slot.recalled.wait(timeout=needs)
                needs -= time.monotonic() - start
                print(f"{car:10} gives way" if needs > 0 else f"{car:10} is full")


async def main(broker):
    await asyncio.gather(*(charge(broker, car, needs) for car, needs in CARS.items()))


if __name__ == "__main__":
    with LocalBroker(POOLS) as local:
        asyncio.run(main(local.address))
