"""What is outside JAX: functions, programs and UM-Bridge servers, and their stores of solves."""
