"""File formats, and the conventions of archives."""
