"""Using a grant one indivisible slot at a time: `slots`."""
