"""Running many steps: the loop of the solvers, and the backend that it runs on."""
