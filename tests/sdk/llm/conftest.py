from tests.sdk.http.conftest import _no_proxies_from_the_shell, origin, proxy  # noqa: F401
