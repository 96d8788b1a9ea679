"""The other replicas' parts of the reserve: gossip, loans and refunds between them."""
