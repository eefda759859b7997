"""How symbols move together: pair families, their recursions, and many-asset copulas."""
