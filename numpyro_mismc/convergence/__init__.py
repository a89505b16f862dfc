"""What the increments say of the levels that never ran, and checks of that."""
