"""The columns: the numbers kept for each seat and resource. A row has their sums by tenant.

The order is part of the books' stored format.
"""

# The claim. A moment is slope × pivot: moments can be added up, and pivots cannot.
ASK, WANT, SPARE, MOVING = range(4)
FREE, FREE_SLOPE, FREE_MOMENT, CAPPED, CAPPED_SLOPE, CAPPED_MOMENT = range(4, 10)
AGENTS, MEMBERS = 10, 11
CLAIM = slice(ASK, MEMBERS + 1)
# One for every seat, whether or not its member is there.
SEATS = 12
# The seat's count, which is the most that its member may be holding, is in one of three columns:
HELD = 13  # the member is connected
PARKED = 14  # its stream broke, and its lease still runs
ARRIVING = 15  # it has just joined, and its old seat may still count the same amount
COUNTED = slice(HELD, ARRIVING + 1)
# Booked for growth that has not been sent.
GROWTH = 16
BOOKED = slice(HELD, GROWTH + 1)
# When, by the books' clock, the member began to wait for more; infinity if it does not wait.
# Combined by minimum.
SINCE = 17
ROW_COLUMNS = 18
