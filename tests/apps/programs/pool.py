"""Runs each job named on standard input in a multiprocessing pool, which it ends as told."""

import multiprocessing
import os
import sys
import warnings

import work

if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    method, tasks_per_child = sys.argv[1], int(sys.argv[2]) or None
    pool = multiprocessing.get_context(method).Pool(2, maxtasksperchild=tasks_per_child)
    # A child closes sys.stdin, and would hang if it was forked while we were reading that.
    for job in map(str.strip, os.fdopen(os.dup(0))):
        if job in ("close", "terminate"):
            getattr(pool, job)()
            pool.join()
            work.record("ended")
        else:
            pool.apply_async(work.run, [job], error_callback=print)
