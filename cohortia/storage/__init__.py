"""Result files. Both formats carry the same record of how the result was made."""
