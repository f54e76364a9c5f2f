"""The public test problems: their list with reference values, and fetching them."""
