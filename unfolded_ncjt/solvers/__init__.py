"""The classic methods and their one loop."""
