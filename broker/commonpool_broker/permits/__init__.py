"""The reserve of a pool's rates, and the line that waits for it. `reserve.py` has the rules."""
