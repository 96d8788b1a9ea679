"""The SDK's errors, with the kinds that a front end must tell apart. Messages are for callers."""

from commonpool._base.errors import CommonpoolError, UnavailableError, UsageError


class NotFoundError(UsageError):
    """There is no such pool, hold or permit, or it is another tenant's."""


class ConflictError(CommonpoolError):
    """An earlier request for the same thing is still at work, or asked for something else."""


class ReusedKeyError(ConflictError):
    """An idempotency key has come with another request than at first."""


class FullError(UnavailableError):
    """The replica is at one of its stated limits."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the broker is at its limit of {what}; see docs/reference/limits.md")
