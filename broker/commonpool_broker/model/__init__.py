"""The plain records that every later folder shares: what a pool's books and replicas exchange."""
