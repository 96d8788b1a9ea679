import asyncio

import work


async def app(scope, receive, send):
    job = scope["path"][1:]
    if job == "attempt":
        work.run(job)
    else:
        await asyncio.to_thread(work.run, job)
    await send({"type": "http.response.start", "status": 204})
    await send({"type": "http.response.body"})
