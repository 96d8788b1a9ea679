"""Who should get how much: each policy's signal, and the split between tenants and members."""
