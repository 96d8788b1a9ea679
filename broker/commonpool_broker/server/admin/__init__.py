"""What operators are shown: status, quotas and members, from every replica."""
