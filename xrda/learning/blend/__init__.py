"""The default's blend of gains: its parts, and how held-out members share it out."""
