"""`make score`: accuracy and honesty on every real set and on simulated months, in one table."""
