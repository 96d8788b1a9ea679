"""The processes behind `commonpool run`.

There are three. `commonpool run` holds the slots, and is the parent of the other two. The command
leads a process group of its own, so that one signal reaches all that it starts. The watchdog stops
that group before the lease ends, whatever has become of `commonpool run`.

1. The watchdog knows the group and a deadline before the command starts.
2. Only a renewed lease moves the deadline, so silence from the broker or from us stops the command.
3. The slots are released only after the group has ended.
"""
