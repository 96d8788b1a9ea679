"""The routes that read, override and reset a key."""

import json

from aiohttp import web

from commonpool._base.customers import checked_key
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.server.admin.plain import plain
from commonpool_broker.server.http.replies import HttpCall, json_reply


async def read(call: HttpCall) -> web.Response:
    """GET /v1/pools/{pool}/keys/{key}"""
    status = await call.keys.show(call.pool(), checked_key(call.fields.key), call.fields.plan)
    if call.caller and not call.caller.may("read") and status.HasField("override"):
        # Which operator made it is not a tenant's business.
        status.override.by = ""
    return _reply(status)


async def override(call: HttpCall) -> web.Response:
    """PUT /v1/pools/{pool}/keys/{key}"""
    fields = call.fields
    given = fields.key, fields.plan, fields.limits, fields.expires_in
    return _reply(await call.keys.set(call.pool(), *given, call.author))


async def reset(call: HttpCall) -> web.Response:
    """DELETE /v1/pools/{pool}/keys/{key}"""
    return _reply(await call.keys.reset(call.pool(), call.fields.key, call.author))


def _reply(status: admin.KeyStatus) -> web.Response:
    return json_reply(json.dumps(plain(status)))
