"""The ``xrda`` command."""
