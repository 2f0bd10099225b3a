"""Reading and checking tables. Private."""
