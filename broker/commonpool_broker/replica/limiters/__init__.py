"""A pool's limiters on one replica: their draws, keys and allowances, and the reserve's seat."""
