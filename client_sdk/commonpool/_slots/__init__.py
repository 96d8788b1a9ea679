"""Using a grant in indivisible slots: `slots`."""
