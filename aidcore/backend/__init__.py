"""Where arrays live, and the few operations that the array API lacks."""
