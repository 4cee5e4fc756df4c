"""From expressions to LLVM assembly. Only slot numbers and constants reach it, never a user's text."""
