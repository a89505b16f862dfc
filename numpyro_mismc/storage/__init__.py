"""What users keep: checkpoints and results, each with a schema that no class name is part of."""
