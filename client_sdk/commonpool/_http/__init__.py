"""What the HTTP transports share: the libraries, proxies, refusals and the limiter."""
