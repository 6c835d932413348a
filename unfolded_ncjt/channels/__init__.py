"""Where problems come from: scenarios, layouts and files."""
