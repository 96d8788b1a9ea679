"""Everything that the SDK raises."""


class CommonpoolError(Exception):
    """The base of every error that the SDK raises."""


class UsageError(CommonpoolError, ValueError):
    """The call cannot work as written: an unknown name, a bad amount, the wrong kind of pool."""


class CostError(UsageError):
    """The caller's cost function raised, gave NaN or is decreasing. Its member has left."""


class UnavailableError(CommonpoolError, ConnectionError):
    """No broker answered in time, or the broker is at one of its limits."""


class DeniedError(CommonpoolError, PermissionError):
    """The broker refused the token, or the pool does not allow the tenant."""


class WaitTimeoutError(CommonpoolError, TimeoutError):
    """A permit or a slot did not come within the timeout. Nothing was taken.

    From a limiter, or for a hold that its key kept waiting, it has a refused `Decision`'s fields.
    """

    reason: str | None = None
    resource: str | None = None
    limit: str | None = None
    retry_after: float | None = None


class OutageTimeoutError(WaitTimeoutError, UnavailableError):
    """The timeout passed while no broker was serving, so the pool may well have had room."""

    reason: str | None = "unavailable"


class ClosedError(CommonpoolError):
    """The client is closed, or the share has left or belongs to the parent of this process."""


class _PrivateClosedError(ClosedError):
    """Tells the SDK why a client is closed. Callers are given copies, which are the public kind."""

    def __copy__(self) -> ClosedError:
        return ClosedError(*self.args)


class InheritedError(_PrivateClosedError):
    """The member joined before a fork, and this is the child."""


class ExitingError(_PrivateClosedError):
    """The client was closed because its process is ending."""
