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
    """A permit or a slot did not come within the timeout. Nothing was taken."""


class ClosedError(CommonpoolError):
    """The client is closed, the member has left, or it belongs to the parent of this process."""


class InheritedError(ClosedError):
    """The client was made before a fork, and this is the child. Callers see a ClosedError."""


class ExitingError(ClosedError):
    """The client was closed because its process is ending. Callers see a ClosedError."""
