"""The plain records that every later folder shares: a pool's definition, and its books."""
