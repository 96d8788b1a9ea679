"""Reading what users write and showing it back safely, with the stated limits and the errors."""
