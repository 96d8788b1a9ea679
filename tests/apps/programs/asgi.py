import asyncio

import work


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        # Uvicorn goes on to kill itself with the signal that stopped it, so there is no exit.
        work.client.close()
        await send({"type": "lifespan.shutdown.complete"})
        return
    job = scope["path"][1:]
    if job == "attempt":
        work.run(job)
    else:
        await asyncio.to_thread(work.run, job)
    await send({"type": "http.response.start", "status": 204})
    await send({"type": "http.response.body"})
