"""Each policy's agents: their costs, their averages and what they ask for."""
