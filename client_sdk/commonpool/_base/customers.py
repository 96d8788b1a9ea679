"""Whom a call is for: its key, its plan and its priority, as given or from `scope`."""

import contextlib
import hashlib
import reprlib
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from types import EllipsisType
from typing import NamedTuple

from commonpool._base import checks
from commonpool._base.errors import UnavailableError, UsageError
from commonpool._inputs import limits
from commonpool._inputs.text import quote, suggest


class Customer(NamedTuple):
    """A text is empty if the call has none."""

    key: str = ""
    plan: str = ""
    priority: int = 0
    #: Whether the plan is a scope's, which pools that have no plans pass over.
    is_plan_implied: bool = False

    def plan_for(self, key: str) -> str:
        """One key's plan is never passed on to another."""
        return self.plan if self.key in ("", key) else ""

    def checked_for(self, pool: str, plans: Collection[str], revision: int) -> "Customer":
        """The same for a pool that has these plans, on a replica of that revision."""
        plan = "" if self.is_plan_implied and not (plans and self.key) else self.plan
        if revision < 3 and (plan or self.priority):
            raise UnavailableError(
                f"the broker that serves pool {pool!r} is too old for "
                f"{'plans' if plan else 'priorities'}; upgrade every replica"
            )
        if plan and plan not in plans:
            remedy = suggest(plan, plans) if plans else "add it under `plans` in the pools file"
            raise UsageError(f"pool {pool!r} has no plan {quote(plan)}; {remedy}")
        if plan and not self.key:
            raise UsageError(
                f"plan {quote(plan)} limits a key, and the call has none; give its key"
            )
        return self if plan == self.plan else self._replace(plan=plan)


NOBODY = Customer()
#: Gives the innermost scope's.
in_scope = (_scope := ContextVar("commonpool.scope", default=NOBODY)).get


@contextlib.contextmanager
def scope(
    *,
    key: str | EllipsisType | None = ...,
    plan: str | EllipsisType | None = ...,
    priority: int | EllipsisType | None = ...,
) -> Iterator[None]:
    """Sets defaults for the limiters and slots that are called inside it, through any adapter.

    What is left out stays as in an outer scope, and None clears it. A scope belongs to its thread
    or task. Tasks that are started inside it inherit it, and so does `asyncio.to_thread`.
    """
    outer = in_scope()
    inner = outer.key if key is ... else checked_key(key)
    token = _scope.set(
        Customer(
            inner,
            outer.plan_for(inner) if plan is ... else checked_plan(plan),
            outer.priority if priority is ... else checked_priority(priority),
            is_plan_implied=True,
        )
    )
    try:
        yield
    finally:
        _scope.reset(token)


def customer_of(key: object = None, plan: object = None, priority: object = None) -> Customer:
    """Checks a call's arguments. The scope fills in those that are None."""
    given = in_scope()
    if key is None and plan is None and priority is None:
        return given
    own = given.key if key is None else checked_key(key)
    return Customer(
        own,
        given.plan_for(own) if plan is None else checked_plan(plan),
        given.priority if priority is None else checked_priority(priority),
        plan is None,
    )


def digest_of(key: str) -> int:
    """Stands for a key where its text would be too long. No key is 0."""
    return int.from_bytes(hashlib.sha256(key.encode()).digest()[:8]) if key else 0


def checked_key(key: object) -> str:
    """A caller's key, or an empty one if it has none."""
    if key is None:
        return ""
    most = limits.KEY_BYTES
    try:
        size = len(key.encode()) if isinstance(key, str) and len(key) <= most else 0
    except UnicodeError:
        size = 0
    if not (isinstance(key, str) and 0 < size <= most):
        raise UsageError(
            f"the key is {reprlib.repr(key) if isinstance(key, str) else type(key).__name__}; "
            f"give a string of 1 to {most:,} bytes in UTF-8"
        )
    return key


def checked_plan(plan: object) -> str:
    """The same for a plan. A member of an enum of strings stands for its value."""
    return "" if plan is None else "".join(checks.name(plan, "the plan"))


def checked_priority(priority: object) -> int:
    """The same for a priority."""
    if priority is None:
        return 0
    if (
        isinstance(priority, bool)
        or not isinstance(priority, int)
        or abs(priority) > limits.PRIORITY
    ):
        raise UsageError(
            f"the priority is {checks.shown(priority)}; give a whole number from "
            f"{-limits.PRIORITY:,} to {limits.PRIORITY:,}"
        )
    return int(priority)
