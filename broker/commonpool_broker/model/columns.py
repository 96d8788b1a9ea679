"""The numbers kept for each member and resource. A row holds their sums for each tenant.

The order is part of the books' stored format.
"""

# The claim. A moment is slope × pivot, which adds up where a pivot does not.
ASK, WANT, SPARE, MOVING = range(4)
FREE, FREE_SLOPE, FREE_MOMENT, CAPPED, CAPPED_SLOPE, CAPPED_MOMENT = range(4, 10)
AGENTS, MEMBERS = 10, 11
CLAIM = slice(ASK, MEMBERS + 1)
# One for every seat, whether or not its member is there.
SEATS = 12
# The most that a member may be holding. It stands in one of three places:
HELD = 13  # the member is connected
PARKED = 14  # its stream broke, and its lease still runs
ARRIVING = 15  # it has just joined, and its old seat may still count the same amount
COUNTED = slice(HELD, ARRIVING + 1)
# Booked for growth that has not been sent.
GROWTH = 16
BOOKED = slice(HELD, GROWTH + 1)
# When, by the books' clock, the wait for more began; infinity for none. Combined by minimum.
SINCE = 17
ROW_COLUMNS = 18
