"""Moving the nodes of a mesh on one rank: to follow curved faces, or to untangle it."""
