"""The accounts that keep grants within capacity, whatever the policy asks for."""
