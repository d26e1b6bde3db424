"""The default blend for a state that is too large to hold: learned on samples, solved by tiles."""
