"""One analysis from request to report, shared by every verb."""
