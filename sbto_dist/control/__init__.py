"""Plants in closed loop, the controllers that drive them, and trials."""
