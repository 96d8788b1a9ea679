"""The routes that read, override and reset a key."""

import json

from aiohttp import web

from commonpool._base.customers import checked_key
from commonpool._inputs.text import quote
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.replica.pool import Pool
from commonpool_broker.server.admin.changes import Author
from commonpool_broker.server.admin.plain import plain
from commonpool_broker.server.http.replies import HttpCall, json_reply
from commonpool_broker.server.local.errors import NotFoundError


async def read(call: HttpCall) -> web.Response:
    """GET /v1/pools/{pool}/keys/{key}"""
    status = await call.keys.show(_pool(call), checked_key(call.fields.key), call.fields.plan)
    if call.caller and not call.caller.may("read") and status.HasField("override"):
        # Which operator made it is not a tenant's business.
        status.override.by = ""
    return _reply(status)


async def override(call: HttpCall) -> web.Response:
    """PUT /v1/pools/{pool}/keys/{key}"""
    fields = call.fields
    given = fields.key, fields.plan, fields.limits, fields.expires_in
    return _reply(await call.keys.set(_pool(call), *given, _author(call)))


async def reset(call: HttpCall) -> web.Response:
    """DELETE /v1/pools/{pool}/keys/{key}"""
    return _reply(await call.keys.reset(_pool(call), call.fields.key, _author(call)))


def _pool(call: HttpCall) -> Pool:
    pools = call.members.pools
    if call.caller and call.caller.tenant:
        return pools.to_join(call.name, call.tenant)
    pools.check_open()
    if (pool := pools.replica.pools.get(call.name)) is None:
        raise NotFoundError(f"the broker has no pool {quote(call.name)}")
    return pool


def _author(call: HttpCall) -> Author:
    return Author(call.fields.by, call.request.remote or "", call.caller)


def _reply(status: admin.KeyStatus) -> web.Response:
    return json_reply(json.dumps(plain(status)))
