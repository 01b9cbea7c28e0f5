"""Interior facets: their two cells, on whichever rank, and samples of both."""
