"""How soon a change is noticed, how often an alarm is false, and what the loop achieves."""
