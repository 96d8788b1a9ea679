"""What a version offers its users. Each reader takes a tree and gives a set of names."""

import pytest


def require_kept(read, release, tree):
    """Fails, naming each one, if `tree` lacks a name that `read` finds in the release."""
    released = read(release)
    assert released, f"found nothing in {release.name}, so there is nothing to compare"
    if gone := released - read(tree):
        refuse(f"{release.name} has these, and {tree.name} does not", gone)


def refuse(heading, faults):
    lines = [f"{heading}:", *(f"    {fault}" for fault in sorted(faults))]
    lines.append(
        "Put back what was released, beside anything new. See docs/reference/compatibility.md."
    )
    pytest.fail("\n".join(lines), pytrace=False)
