"""Using a grant as a rate of permits: `limiter`."""
