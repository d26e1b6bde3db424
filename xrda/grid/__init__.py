"""What a Dataset says about its members, grids, levels, times and units."""
