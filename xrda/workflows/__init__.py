"""One module per verb of the accessor."""
