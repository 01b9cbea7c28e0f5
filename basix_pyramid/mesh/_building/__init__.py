"""From arrays on one rank to a checked and distributed mesh."""
