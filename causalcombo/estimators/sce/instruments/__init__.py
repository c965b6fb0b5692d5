"""`sce` without two arms: several instruments, one with many values, or absorbed factors."""
