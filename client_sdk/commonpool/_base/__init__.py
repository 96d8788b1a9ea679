"""What every other folder needs: errors, checks of arguments, the clock and waiting."""
