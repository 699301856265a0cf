"""Tools around the products: simulation, validation and comparison."""
