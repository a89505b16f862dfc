"""What is outside JAX: black boxes, and UM-Bridge servers."""
