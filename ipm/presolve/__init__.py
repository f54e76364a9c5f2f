"""Making a problem smaller. See Andersen and Andersen, "Presolving in linear programming" (1995)."""
