"""Reading, placing and screening observations."""
