"""The data types and the equations, each written once as a pure tensor function."""
