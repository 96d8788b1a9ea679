"""The reserve of a pool's rates, and the queue that waits for it. `reserve.py` has the rules."""
